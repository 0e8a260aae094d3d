// Logistic growth of trees, each with its own final size. Constants are left out.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_MATRIX(y);
  DATA_MATRIX(t);
  PARAMETER_VECTOR(b);
  PARAMETER(log_error);
  PARAMETER(log_tree);
  PARAMETER_VECTOR(u);
  Type error = exp(log_error), total = 0;
  for (int i = 0; i < y.rows(); i++)
    for (int j = 0; j < y.cols(); j++) {
      Type size = (192 + b(0) + u(i)) / (1 + exp(-(t(i, j) - 726 - b(1)) / (356 + b(2))));
      Type miss = (y(i, j) - size) / error;
      total += miss * miss / 2;
    }
  total += (u * u).sum() / (2 * exp(2 * log_tree));
  return total + Type(y.size()) * log_error + Type(u.size()) * log_tree;
}
