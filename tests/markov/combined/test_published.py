"""Published switching models, with default starts. The references are statsmodels' and our own."""

import pickle

import numpy as np
import pandas as pd
import pytest

import hmjax
from hmjax import observations

pytestmark = pytest.mark.long
HAMILTON = {"shared": ["phi", "sd"], "initial": "stationary"}


@pytest.fixture
def read(reference):
    return lambda name: pd.read_csv(reference / "switching" / f"{name}.csv")


@pytest.mark.parametrize(
    ("model", "nll"),
    [
        pytest.param(observations.Normal(), 508.63592, marks=pytest.mark.thorough),
        (observations.Regression(lags=1), 264.71069),
    ],
)
def test_the_federal_funds_rate(read, model, nll):
    fit = hmjax.Regimes(model, shared="sd", initial="stationary").fit(read("fedfunds")["fedfunds"])
    assert fit.nll == pytest.approx(nll, abs=1e-4)


def test_hamiltons_model_has_his_estimates_and_errors(read):
    fit = hmjax.Regimes(observations.Autoregression(4), **HAMILTON).fit(read("rgnp")["rgnp"])
    assert fit.nll == pytest.approx(181.26339, abs=1e-4)
    np.testing.assert_allclose(fit.estimates["mean"], [-0.3588, 1.1635], atol=1e-3)
    np.testing.assert_allclose(fit.se["mean"], [0.265, 0.075], atol=1e-3)
    np.testing.assert_allclose(fit.se["phi"][0], [0.120, 0.138, 0.107, 0.111], atol=1e-3)


@pytest.mark.thorough
def test_filardos_model(read):
    """The published 586.57183 is short of the maximum.

    From our estimates statsmodels reaches 586.19995. The rest is in how the chain begins: after the
    first two years, the two likelihoods agree to 1e-9.
    """
    data = read("filardo").assign(leading=lambda frame: frame["dmdlleading"].shift())[2:]
    options = {"observed": "dlip", "transition_covariates": "leading", **HAMILTON}
    fit = hmjax.Regimes(observations.Autoregression(4), **options).fit(data)
    assert 586.1 < fit.nll < 586.19995
    np.testing.assert_allclose(fit.estimates["mean"], [-0.8659, 0.5173], atol=0.02)


@pytest.mark.thorough
def test_the_elk(read):
    elk = read("elk").assign(x=lambda at: at["Easting"] / 1000, y=lambda at: at["Northing"] / 1000)
    tracks = observations.steps_and_turns(elk, by="ID")
    models = {"step": observations.Gamma(), "angle": observations.VonMises()}
    fit = hmjax.Regimes(models, transition_covariates="dist_water").fit(tracks, by="ID")
    assert fit.nll == pytest.approx(1884.747, abs=1e-3)
    with_places = {
        "step": tracks["step"].count(),
        "angle": (tracks["angle"].abs() < 3.141592).sum(),
    }
    assert fit.residuals().groupby("series").size().to_dict() == with_places
    opened = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_series_equal(opened.path, fit.path)
    assert opened.simulate().groupby("ID").size().to_dict() == elk.groupby("ID").size().to_dict()
    drawn = fit.simulate(30).groupby("regime")["step"].mean()
    np.testing.assert_allclose(drawn, fit.estimates["step_mean"], rtol=0.1)
    for kind in ("series", "densities", "shifts", "probabilities", "residuals"):
        assert hmjax.plot(fit, kind).axes[0].has_data()
