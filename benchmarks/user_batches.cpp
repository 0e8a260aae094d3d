// The TMB peer of user_batches.py: a negative binomial regression, or a growth curve.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_INTEGER(is_counts);
  DATA_VECTOR(y);
  DATA_MATRIX(x);
  PARAMETER_VECTOR(b);  // the coefficients, or l_inf, k and t0
  PARAMETER(log_scale);

  if (is_counts) {
    vector<Type> mean = exp(vector<Type>(x * b));
    Type size = exp(log_scale), nll = 0;
    for (int i = 0; i < y.size(); i++) nll -= dnbinom(y(i), size, size / (size + mean(i)), true);
    return nll;
  }
  vector<Type> age = x.col(0);
  vector<Type> mean = b(0) * (1 - exp(-b(1) * (age - b(2))));
  return -dnorm(y, mean, exp(log_scale), true).sum();
}
