import numpy as np
import pandas as pd
import pytest

import hmjax
from hmjax import InputError, edm


def logistic_maps(length, pull):
    """x drives y, and y does nothing to x."""
    x, y = [0.4], [0.2]
    for _ in range(length + 99):
        x, y = [*x, x[-1] * 3.8 * (1 - x[-1])], [*y, y[-1] * (3.5 * (1 - y[-1]) - pull * x[-1])]
    return np.array(x[100:]), np.array(y[100:])


X, Y = logistic_maps(400, 0.1)
NOISY = X[:60] + np.random.default_rng(0).normal(0, 0.03, 60)
NOISY[17] = np.nan


def plain(point_at, target, forecast, exclusion=0):
    points = {
        t: p for t in range(len(target)) if (p := point_at(t)) is not None and not np.isnan(p).any()
    }
    found = np.full(len(target), np.nan)
    for t, here in points.items():
        others = [s for s in points if abs(s - t) > exclusion and not np.isnan(target[s])]
        library = np.array([points[s] for s in others])
        found[t] = forecast(here, library, target[others], np.linalg.norm(library - here, axis=1))
    return found


def by_simplex(here, library, values, apart):
    near = np.argsort(apart)[: len(here) + 1]
    return np.average(values[near], weights=np.exp(-apart[near] / apart.min()))


def by_smap(here, library, values, apart):
    weights, design = np.exp(-2 * apart / apart.mean()), np.insert(library, 0, 1, axis=1)
    return np.linalg.lstsq(design * weights[:, None], values * weights)[0] @ [1, *here]


@pytest.mark.parametrize(("step", "ahead", "exclusion"), [(1, 1, 0), (2, 3, 4)])
def test_simplex_and_smap_equal_a_plain_loop(step, ahead, exclusion):
    def point_at(t):
        return NOISY[t - ahead - step * np.arange(3)] if t >= ahead + 2 * step else None

    how = {"size": 3, "step": step, "ahead": ahead, "exclusion": exclusion}
    for found, rule in [
        (edm.simplex(NOISY, **how), by_simplex),
        (edm.smap(NOISY, thetas=[2], **how), by_smap),
    ]:
        np.testing.assert_allclose(
            found.forecasts["predicted"], plain(point_at, NOISY, rule, exclusion), 1e-8
        )
        assert found.skill["rho"].item() == pytest.approx(found.forecasts.corr().iloc[0, 1])


def test_several_predictors_and_cross_mapping_equal_a_plain_loop():
    frame = pd.DataFrame({"x": 1000 * X[:60], "y": Y[:60]})
    scaled = (frame / frame.std()).to_numpy()
    found = edm.simplex(NOISY, frame, size=1, ahead=0).forecasts["predicted"]
    np.testing.assert_allclose(found, plain(lambda t: scaled[t], NOISY, by_simplex))
    mapped = plain(lambda t: Y[[t, t - 1]] if t else None, X[:60], by_simplex)
    rho = edm.cross_map(X[:60], Y[:60], size=2)["rho"][59]
    assert rho == pytest.approx(np.corrcoef(mapped[1:], X[1:60])[0, 1])


def test_cross_mapping_finds_the_direction():
    right, wrong = (edm.cross_map(*pair, size=2, samples=20)["rho"] for pair in [(X, Y), (Y, X)])
    assert right.is_monotonic_increasing
    assert right.iloc[-1] > 0.85 > 0.3 > wrong.abs().max()


def test_the_size_of_henons_map_is_two():
    x = [0.1, 0.1]
    for _ in range(300):
        x.append(1 - 1.4 * x[-1] ** 2 + 0.3 * x[-2])
    assert edm.simplex(x[50:]).best == 2


def test_surrogates_keep_the_spectrum_and_the_test_its_level():
    random = np.random.default_rng(0)
    for own in (X[:50], X[:51]):
        other = edm.phase_randomised(own, random)
        np.testing.assert_allclose(np.abs(np.fft.rfft(other)), np.abs(np.fft.rfft(own)))
    chaos = edm.nonlinearity(X[:60], surrogates=99)
    assert chaos.p_value == 0.01
    assert len(hmjax.plot(chaos).axes) == 3
    linear = (hmjax.densities.AR1(0.6).sample(random, 50) for _ in range(40))
    assert sum(edm.nonlinearity(y, size=2, surrogates=19).p_value <= 0.05 for y in linear) <= 5


@pytest.mark.parametrize(
    ("series", "words"),
    [([1.0] * 20, "constant"), ([1, 2, 3], "8 to"), (pd.Series(X[:20]).drop(5), "rise evenly")],
)
def test_bad_series(series, words):
    with pytest.raises(InputError, match=words):
        edm.simplex(series)
