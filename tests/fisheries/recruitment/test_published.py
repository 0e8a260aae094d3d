"""Real stocks, against Tang (2021) and optima that were confirmed in TMB."""

import numpy as np
import pandas as pd
import pytest

import hmjax


@pytest.fixture(scope="module")
def compared(reference):
    def read(name, **options):
        return hmjax.read_recruitment(reference / "recruitment" / f"{name}.csv", **options)

    frames = {
        "cod": read("cod3no_nafo2018", lag=3, years=(1962, 2017)),
        "whole cod": read("cod3no_nafo2018", lag=3),
        "golden": read("golden_redfish"),
        "acadian": read("acadian_redfish"),
    }
    return hmjax.Recruitment().compare_many(frames)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("stock", "aicc"),
    [
        ("cod", [186.51, 150.64, 148.86]),
        ("golden", [97.61, 94.57, 113.30]),
        ("acadian", [323.94, 80.99, 40.52]),
    ],
)
def test_thesis_stocks(compared, stock, aicc):
    fits = compared[stock].fits
    assert all(fit.status.is_maximum for fit in fits.values())
    assert [fits[1].aicc, fits[2].aicc] == pytest.approx(aicc[:2], abs=0.01)
    assert aicc[2] - 0.01 < fits[3].aicc < (127.43 if stock == "golden" else aicc[2] + 0.01)


@pytest.mark.thorough
def test_cod(compared):
    fits = compared["cod"].fits
    assert fits[2].shifts == compared["whole cod"].fits[2].shifts == [1986]
    assert (fits[1].status, fits[1].estimates["beta"][0]) == ("boundary", 0)
    p = fits[2].estimates
    np.testing.assert_allclose(
        [p["alpha"], p["sigma"]], [[-1.441, 0.375], [0.882, 0.545]], atol=1e-3
    )
    np.testing.assert_allclose(p["beta"], [1.87e-5, 6.5e-6], rtol=0.01)
    np.testing.assert_allclose(np.diag(p["transition"]), [1, 0.957], atol=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("stock", "aicc"), [("cod", 125.84), ("golden", 91.27), ("acadian", 242.40)]
)
def test_ar1_errors(compared, stock, aicc):
    assert compared[stock].ar1.aicc == pytest.approx(aicc, abs=0.01)


@pytest.mark.thorough
def test_autocorrelation_explains_cod_better(compared):
    cod = compared["cod"]
    assert [cod.ar1.estimates[n][0] for n in ("phi", "sigma")] == pytest.approx(
        [0.860, 0.680], abs=1e-3
    )
    assert cod.tests[0].rejected
    assert str(cod).startswith(cod.finding.sentence)
    assert "borderline" in cod.finding.sentence
    assert str(cod).count("errors does better") == (cod.finding.kind != "shift")
    assert not any("AR(1)" in warning for warning in cod.warnings)


@pytest.mark.thorough
def test_the_acadian_warning_names_its_years(compared):
    assert "1913-1950" in compared["acadian"].warnings[0]
    assert not any("exact curve" in warning for warning in compared["cod"].warnings)


@pytest.mark.long
@pytest.mark.parametrize(("regimes", "share"), [(1, 1.0), (2, 0.97), (3, 0.85)])
def test_the_best_known_optima_of_ram_stocks(reference, regimes, share):
    stocks = pd.read_csv(reference / "recruitment" / "ram_stock_recruit.csv").groupby("stock")
    best = pd.read_csv(reference / "recruitment" / "ram_best_known.csv", index_col="stock")
    best = best.loc[best["regimes"] == regimes, "nll"]
    frames = {name: stocks.get_group(name) for name in best.index}
    fits = [
        c.fits[regimes]
        for c in hmjax.Recruitment().compare_many(frames, [regimes], bootstrap=0).values()
    ]
    reached = [
        f.status.is_maximum and f.nll <= nll + 0.02 for f, nll in zip(fits, best, strict=True)
    ]
    assert np.mean(reached) >= share
