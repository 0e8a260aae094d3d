// Two regimes of gamma steps and von Mises turns. The log odds of leaving each has fixed terms, a
// penalised smooth and an effect of each track. Some regimes are known.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(step);
  DATA_VECTOR(angle);
  DATA_IVECTOR(track);  // from 0, with a track's rows together
  DATA_IVECTOR(known);  // 1 or 2, or 0 if it is not
  DATA_MATRIX(X);
  DATA_MATRIX(Z);
  PARAMETER_VECTOR(log_mean);
  PARAMETER_VECTOR(log_sd);
  PARAMETER_VECTOR(direction);
  PARAMETER_VECTOR(log_concentration);
  PARAMETER(logit_initial);
  PARAMETER_MATRIX(beta);  // a column for each regime, as in the next two
  PARAMETER_MATRIX(smooth);
  PARAMETER_MATRIX(effect);
  PARAMETER_VECTOR(log_sd_smooth);
  PARAMETER_VECTOR(log_sd_effect);

  Type nll = 0;
  matrix<Type> leaving(step.size(), 2), density(step.size(), 2);
  for (int k = 0; k < 2; k++) {
    vector<Type> u = smooth.col(k), v = effect.col(k), b = beta.col(k);
    nll -= dnorm(u, Type(0), exp(log_sd_smooth(k)), true).sum();
    nll -= dnorm(v, Type(0), exp(log_sd_effect(k)), true).sum();
    vector<Type> eta = X * b + Z * u;
    Type shape = exp(2 * (log_mean(k) - log_sd(k))), rate = shape / exp(log_mean(k));
    Type kappa = exp(log_concentration(k));
    Type constant = shape * log(rate) - lgamma(shape) - log(2 * M_PI * besselI(kappa, Type(0)));
    for (int t = 0; t < step.size(); t++) {
      leaving(t, k) = invlogit(eta(t) + v(track(t)));
      Type kernel = (shape - 1) * log(step(t)) - rate * step(t) + kappa * cos(angle(t) - direction(k));
      density(t, k) = known(t) == 2 - k ? Type(0) : exp(constant + kernel);
    }
  }

  Type second = 0;  // the probability of regime 2
  for (int t = 0; t < step.size(); t++) {
    bool begins = t == 0 || track(t) != track(t - 1);
    second = begins ? invlogit(logit_initial)
                    : (1 - second) * leaving(t, 0) + second * (1 - leaving(t, 1));
    Type total = (1 - second) * density(t, 0) + second * density(t, 1);
    second *= density(t, 1) / total;
    nll -= log(total);
  }
  return nll;
}
