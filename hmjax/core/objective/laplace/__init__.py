"""Random effects, integrated out by the Laplace approximation with a sparse Hessian.

Many fits can run side by side. Each is then a *lane*: one place along the last axis of the arrays.
`arrangement` explains the chains, blocks and border, and `structure` the colours and seeds.
"""
