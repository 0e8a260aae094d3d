// Three random walks with correlated steps, seen with error.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_MATRIX(y);
  PARAMETER(atanh_rho);
  PARAMETER_VECTOR(log_step);
  PARAMETER_VECTOR(log_error);
  PARAMETER_MATRIX(u);
  matrix<Type> covariance(3, 3);
  Type rho = tanh(atanh_rho), by_distance[3] = {Type(1), rho, rho * rho};
  for (int i = 0; i < 3; i++)
    for (int j = 0; j < 3; j++)
      covariance(i, j) = by_distance[std::abs(i - j)] * exp(log_step(i) + log_step(j));
  density::MVNORM_t<Type> step(covariance, false);
  vector<Type> error = exp(log_error);
  Type total = 0;
  for (int t = 0; t < y.rows(); t++) {
    if (t) total += step(vector<Type>(u.row(t) - u.row(t - 1)));
    for (int i = 0; i < 3; i++) total -= dnorm(y(t, i), u(t, i), error(i), true);
  }
  return total;
}
