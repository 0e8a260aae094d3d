// Theta-logistic growth in log abundance, seen with error.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(Y);
  PARAMETER(log_r);
  PARAMETER(log_theta);
  PARAMETER(log_k);
  PARAMETER(log_q);
  PARAMETER(log_error);
  PARAMETER_VECTOR(u);
  int steps = u.size() - 1;
  vector<Type> before = u.head(steps), after = u.tail(steps);
  vector<Type> crowding = exp(exp(log_theta) * (before - log_k));
  vector<Type> expected = before + exp(log_r) * (Type(1) - crowding);
  return -dnorm(after, expected, exp(log_q / 2), true).sum() -
         dnorm(Y, u, exp(log_error / 2), true).sum();
}
