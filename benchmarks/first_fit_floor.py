"""A floor for the wait on cbpp: two unoptimised programs, and all else in NumPy and SciPy.

It has a dense Hessian, and no checks or statuses. With f the joint nll, û its mode in the effects
and H its Hessian there, the marginal nll is f + ½ log det(H / 2π).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import binom, norm
from scipy.optimize import minimize

jax.config.update("jax_enable_x64", True)
LEAST_EFFORT = {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
}


def compiled(function, *arguments):
    program = jax.jit(function).lower(*arguments).compile(LEAST_EFFORT)
    return lambda *given: [np.asarray(one) for one in program(*given)]


def fit(data):
    """The least marginal nll, and the standard errors of the four coefficients and the log sd."""
    start, mode, identity = np.array([-1.0, 0, 0, 0, -0.5]), np.zeros(15), np.eye(15)

    def joint(u, x):
        risk = jax.nn.sigmoid(data["x"] @ x[:4] + u[data["herd"]])
        of_herds = norm.logpdf(u, 0, jnp.exp(x[4])).sum()
        return -of_herds - binom.logpmf(data["y"], data["size"], risk).sum()

    def in_effects(u, x):
        (value, gradient), linear = jax.linearize(lambda at: jax.value_and_grad(joint)(at, x), u)
        return value, gradient, jax.vmap(linear)(identity)[1]

    def pulled_back(u, x, weights):
        return jax.vjp(in_effects, u, x)[1]((1.0, *weights))

    forward = compiled(in_effects, mode, start)
    backward = compiled(pulled_back, mode, start, (mode, identity))

    def marginal(x):
        value, gradient, hessian = forward(mode, x)
        while abs(gradient).max() > 1e-9:
            newton = np.linalg.solve(hessian, gradient)
            mode[:] -= newton / max(1, abs(newton).max())
            value, gradient, hessian = forward(mode, x)
        inverse = np.linalg.inv(hessian)
        in_mode, _ = backward(mode, x, (np.zeros(15), inverse / 2))
        _, in_parameters = backward(mode, x, (-inverse @ in_mode, inverse / 2))
        return value + np.linalg.slogdet(hessian / (2 * np.pi))[1] / 2, in_parameters

    best = minimize(marginal, start, jac=True, method="BFGS")
    changes = [marginal(best.x + h)[1] - marginal(best.x - h)[1] for h in 1e-5 * np.eye(5)]
    return best.fun, np.sqrt(np.diag(np.linalg.inv(np.array(changes) / 2e-5)))
