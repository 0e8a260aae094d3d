"""An error in a user's function has a traceback that ends in the user's own line."""

import traceback

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from jax.scipy.stats import norm

import hmjax

FAULTS = {
    "key": (lambda p: p["c"], KeyError),
    "pandas": (lambda p: pd.DataFrame({"a": [1]})["c"], KeyError),
    "shapes": (lambda p: norm.logpdf(np.ones(3), p["a"]), (TypeError, ValueError)),
    "if": (lambda p: 1.0 if p["a"][0] > 0 else 2.0, hmjax.InputError),
    "numpy": (lambda p: np.linalg.norm(p["a"]), hmjax.InputError),
    "in a scan": (lambda p: lax.map(lambda a: jnp.ones(3) @ (a * p["a"]), p["a"]), TypeError),
}


@pytest.fixture(scope="module")
def fit():
    return hmjax.fit(lambda p, _: (p["a"] ** 2).sum(), {"a": hmjax.fixed(np.ones(2))})


@pytest.mark.parametrize("door", ["fit", "check_gradient", "derive"])
@pytest.mark.parametrize("name", FAULTS)
def test_nothing_follows_the_users_line(name, door, fit):
    function, kind = FAULTS[name]
    given = [function] if door == "derive" else [lambda p, _: function(p), {"a": np.ones(2)}]
    with pytest.raises(kind) as caught:
        getattr(fit if door == "derive" else hmjax, door)(*given)
    last = traceback.extract_tb(caught.tb)[-1]
    assert (last.filename, last.lineno) == (__file__, function.__code__.co_firstlineno)
    printed = "".join(traceback.format_exception(caught.value))
    assert printed.count("Traceback") == 1
    assert "For simplicity" not in printed
