"""The benchmark's models against TMB's and lme4's results."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hmjax

MODELS = runpy.run_path(Path(__file__).parents[4] / "benchmarks" / "laplace" / "models.py")[
    "MODELS"
]


@pytest.mark.long
@pytest.mark.parametrize("name", ["thetalog", "mvrw", "orange_big"])
def test_stored_results(reference, name):
    expected = pd.read_csv(reference / "laplace" / "expected.csv").query("example == @name")
    fit = hmjax.fit(*MODELS[name](reference))
    assert fit.status == "converged"
    assert fit.nll == pytest.approx(expected["objective"].iloc[0], abs=1e-3)
    found = fit.table()[~fit.is_random]
    np.testing.assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], rtol=0.01)


@pytest.mark.thorough
def test_a_lattice(reference):
    fit = hmjax.fit(*MODELS["ar1xar1"](reference))
    assert (fit.status, fit.nll) == ("converged", pytest.approx(3920.947168, abs=1e-3))
    np.testing.assert_allclose(fit.estimates["atanh_phi"], [1.27370, 1.53445], rtol=0.01)
    np.testing.assert_allclose(fit.se["atanh_phi"], [0.06147, 0.06406], rtol=0.01)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("species", "nll"), [("pacific_ocean_perch", -496.15792), ("yellowfin_sole", 41.36958)]
)
def test_crossed_effects(reference, species, nll):
    fit = hmjax.fit(*MODELS["otoliths"](reference, species))
    assert (fit.status, fit.nll) == ("converged", pytest.approx(nll, abs=1e-3))
