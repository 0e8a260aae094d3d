// Poisson counts over a separable AR(1) field.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_MATRIX(N);
  PARAMETER_VECTOR(atanh_phi);
  PARAMETER_ARRAY(u);
  using namespace density;
  // SEPARABLE takes the last axis first.
  Type total = SEPARABLE(AR1(tanh(atanh_phi(1))), AR1(tanh(atanh_phi(0))))(u);
  for (int i = 0; i < N.rows(); i++)
    for (int j = 0; j < N.cols(); j++) total -= dpois(N(i, j), exp(u(i, j)), true);
  return total;
}
