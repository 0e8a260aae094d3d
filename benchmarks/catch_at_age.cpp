// The state-space model of catch at age, with independent errors and AR(1) steps of log F.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);  // log observations
  DATA_IVECTOR(year);
  DATA_IVECTOR(age);
  DATA_IVECTOR(q);  // each one's catchability, or -1 for a catch
  DATA_IVECTOR(sd);
  DATA_VECTOR(time);
  DATA_IVECTOR(state);  // of F, by age
  DATA_VECTOR(in_fbar);
  DATA_MATRIX(M);
  DATA_MATRIX(spawner_weight);  // after natural deaths before spawning
  DATA_MATRIX(f_before);
  PARAMETER_VECTOR(log_q);
  PARAMETER_VECTOR(log_sd);
  PARAMETER_VECTOR(log_n_sd);
  PARAMETER(log_f_sd);
  PARAMETER(f_rho);
  PARAMETER_MATRIX(log_n);
  PARAMETER_MATRIX(log_f);

  int years = log_n.rows(), ages = log_n.cols(), last = ages - 1;
  matrix<Type> F(years, ages);
  for (int t = 0; t < years; t++)
    for (int a = 0; a < ages; a++) F(t, a) = exp(log_f(t, state(a)));
  matrix<Type> Z = F + M, left = log_n - Z;

  Type nll = 0;
  for (int t = 1; t < years; t++) {
    vector<Type> step = log_f.row(t) - log_f.row(t - 1);
    nll += density::SCALE(density::AR1(tanh(f_rho)), exp(log_f_sd))(step);
    nll -= dnorm(log_n(t, 0), log_n(t - 1, 0), exp(log_n_sd(0)), true);
    for (int a = 1; a < ages; a++) {
      Type mean = left(t - 1, a - 1);
      if (a == last) mean = log(exp(mean) + exp(left(t - 1, a)));
      nll -= dnorm(log_n(t, a), mean, exp(log_n_sd(1)), true);
    }
  }
  for (int i = 0; i < y.size(); i++) {
    int t = year(i), a = age(i);
    Type z = Z(t, a), mean = log_n(t, a);
    mean += q(i) < 0 ? log_f(t, state(a)) + log((1 - exp(-z)) / z) : log_q(q(i)) - time(i) * z;
    nll -= dnorm(y(i), mean, exp(log_sd(sd(i))), true);
  }

  vector<Type> log_ssb(years), log_fbar(years), log_recruits = log_n.col(0);
  for (int t = 0; t < years; t++) {
    Type ssb = 0, fbar = 0;
    for (int a = 0; a < ages; a++) {
      ssb += exp(log_n(t, a) - f_before(t, a) * F(t, a)) * spawner_weight(t, a);
      fbar += F(t, a) * in_fbar(a) / in_fbar.sum();
    }
    log_ssb(t) = log(ssb);
    log_fbar(t) = log(fbar);
  }
  ADREPORT(log_ssb);
  ADREPORT(log_fbar);
  ADREPORT(log_recruits);
  return nll;
}
