// Log increment on log age, with crossed effects of fish and year.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);
  DATA_VECTOR(log_age);
  DATA_IVECTOR(fish);
  DATA_IVECTOR(year);
  PARAMETER_VECTOR(b);
  PARAMETER_VECTOR(log_sd);
  PARAMETER_VECTOR(u);
  PARAMETER_VECTOR(v);
  vector<Type> sd = exp(log_sd), expected(y.size());
  for (int k = 0; k < y.size(); k++) expected(k) = b(0) + b(1) * log_age(k) + u(fish(k)) + v(year(k));
  return -dnorm(y, expected, sd(0), true).sum() - dnorm(u, Type(0), sd(1), true).sum() -
         dnorm(v, Type(0), sd(2), true).sum();
}
