"""Random effects, integrated out by the Laplace approximation with a sparse Hessian."""
