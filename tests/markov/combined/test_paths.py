"""Sequences, earlier regimes and semi-Markov chains, against the sum over every path of regimes."""

from itertools import groupby, product

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import hmjax
from hmjax.core.backend.kernel import jit
from hmjax.core.parameters.layout import Layout
from hmjax.markov import scaled_states
from hmjax.markov.combined.decoding import SequenceDecoding
from hmjax.markov.combined.forecast import forecast_of
from hmjax.markov.likelihood import Report
from hmjax.markov.rows import constants, lanes_last, take

observations = hmjax.observations
RANDOM = np.random.default_rng(0)
DATA = pd.DataFrame({"y": RANDOM.normal(size=9), "x": RANDOM.normal(size=9), "id": [*"aaaaabbbb"]})
DATA.loc[2, "y"] = np.nan


def somewhere(model, data=DATA, by="id"):
    """A decoding at arbitrary parameters, and those parameters as users see them."""
    table = model._read(data, by)
    model = model.suited_to(table)
    rows, layout = model.rows_of(table), Layout(model.parameters())
    x = layout.encode(layout.start[None], 0.01)
    p = layout.elements.split(
        layout.decode(x + np.random.default_rng(1).uniform(-0.3, 0.3, x.shape))[0]
    )
    shown = jit(Report(model.likelihood))(p, take(constants(rows), 0))
    return SequenceDecoding(model.likelihood, p, rows), jax.tree.map(np.asarray, shown)


def markov(path, q, own):
    chance = q["initial"][path[0]]
    for t in range(1, len(path)):
        effect = q.get("transition_x", 0 * q["transition"]) * (own["x"].iloc[t] - DATA["x"].mean())
        odds = (q["transition"] * np.exp(effect))[path[t - 1]]
        chance *= odds[path[t]] / odds.sum()
    return chance


def semi_markov(lengths):
    """`lengths(q, regime)` is a stay's distribution. The first is under way, and the last cut."""

    def chance_of(path, q, own):
        spells = [(regime, len([*steps])) for regime, steps in groupby(path)]
        chance, many = q["initial"][path[0]], np.arange(400)
        for k, (regime, steps) in enumerate(spells):
            stay, is_last = lengths(q, regime), k == len(spells) - 1
            if k == 0:
                chance *= (
                    stay.sf(steps - 1 + many * is_last)[: None if is_last else 1].sum()
                    / stay.mean()
                )
            else:
                chance *= stay.sf(steps - 1) if is_last else stay.pmf(steps)
                shifts = q["transition"][spells[k - 1][0]] * (
                    np.arange(len(q["sd"])) != spells[k - 1][0]
                )
                chance *= shifts[regime] / shifts.sum()
        return chance

    return chance_of


def negative_binomial(q, k):
    size = 1 / q["duration_dispersion"][k]
    return stats.nbinom(size, size / (size + q["duration"][k] - 2), loc=2)


def level(path, q, y):
    return np.nansum(stats.norm.logpdf(y, q["mean"][path], q["sd"][path]))


def hamilton(path, q, y):
    away, now = y - q["mean"][path], path[2:]
    errors = away[2:] - q["phi"][now, 0] * away[1:-1] - q["phi"][now, 1] * away[:-2]
    return np.nansum(stats.norm.logpdf(errors, 0, q["sd"][now]))


def own_hamilton(p, row):
    lags = jnp.array([row["y_lag1"], row["y_lag2"]])
    return norm.logpdf(row["y"], p["mean"][0] + p["phi"][0] @ (lags - p["mean"][1:]), p["sd"][0])


def normal(regimes=2, **options):
    return hmjax.Regimes(observations.Normal(), regimes, observed="y", **options)


OWN = {"mean": 0.0, "phi": np.zeros(2), "sd": hmjax.positive(1.0)}
CASES = {
    "sequences": (normal(3, transition_covariates="x"), markov, level),
    "earlier": (hmjax.Regimes(observations.Autoregression(2), observed="y"), markov, hamilton),
    "own earlier": (hmjax.Regimes(own_hamilton, OWN, lags=2, earlier=2), markov, hamilton),
    "negative binomial": (
        normal(3, durations="negative binomial", min_duration=2, longest=200),
        semi_markov(negative_binomial),
        level,
    ),
    "poisson": (
        normal(durations="poisson"),
        semi_markov(lambda q, k: stats.poisson(q["duration"][k] - 1, loc=1)),
        level,
    ),
    "least": (
        normal(min_duration=3),
        semi_markov(lambda q, k: stats.geom(1 - q["transition"][k, k], loc=2)),
        level,
    ),
}
SLOWER = dict.fromkeys(["own earlier", "negative binomial"], pytest.mark.thorough)


def every_path(q, own, chain, density):
    paths = np.array([*product(range(len(q["sd"])), repeat=len(own))])
    y = own["y"].to_numpy()
    return paths, np.array([chain(path, q, own) * np.exp(density(path, q, y)) for path in paths])


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=SLOWER.get(name, pytest.mark.long)) for name in CASES]
)
def test_the_likelihood_the_regimes_and_the_forecast_are_sums_over_all_paths(name):
    model, chain, density = CASES[name]
    data = DATA.fillna(0.3) if "earlier" in name else DATA
    decoding, q = somewhere(model, data)
    total, regimes = 0.0, np.eye(model.regimes)
    for sequence, own in data.groupby("id"):
        paths, chances = every_path(q, own, chain, density)
        total += np.log(chances.sum())
        smoothed = np.einsum("p,ptk->tk", chances / chances.sum(), regimes[paths])
        np.testing.assert_allclose(decoding.probabilities.loc[sequence], smoothed, atol=1e-9)
        assert decoding.path[sequence].tolist() == (paths[chances.argmax()] + 1).tolist()
    nll = jit(decoding.likelihood)(take(decoding.p, (..., None)), lanes_last(decoding.rows))
    assert -nll[0] == pytest.approx(total, abs=1e-9)

    drawn = decoding.draw_paths(4000)[:, 5:]
    np.testing.assert_allclose(regimes[drawn].mean(0), smoothed, atol=0.03)
    ahead = forecast_of(decoding.sequence("b"), 1, {"x": 0.4} if name == "sequences" else {}, None)
    paths, longer = every_path(
        q, pd.concat([own, pd.DataFrame({"y": [0.7], "x": 0.4})]), chain, density
    )
    assert ahead.density(0.7).iloc[0] == pytest.approx(longer.sum() / chances.sum(), rel=1e-7)
    np.testing.assert_allclose(
        ahead.update(0.7), longer @ regimes[paths[:, -1]] / longer.sum(), 1e-6
    )


@pytest.mark.long
@pytest.mark.parametrize(("name", "outlier"), [("earlier", 0.0), ("least", 300.0)])
def test_the_scaled_recursion_has_the_plain_ones_hessian_even_after_underflow(name, outlier):
    decoding, _ = somewhere(CASES[name][0], DATA.fillna(0.3))
    run = jit(lambda p, data: decoding.likelihood.trellis(p, data)[1:])(
        take(decoding.p, (..., None)), lanes_last(decoding.rows)
    )
    moves, emission, restart = run
    emission = emission.at[1, 0].add(-3 * outlier).at[2, 1].add(-4 * outlier)
    direction = np.random.default_rng(2).normal(size=emission.shape)

    def derivatives(recursion):
        def along(size):
            own = moves._replace(transition=moves.transition * (1 + size))
            return recursion(
                scaled_states.Trellis(
                    decoding.likelihood.states, own, emission + size * direction, restart
                )
            )[0]

        return jit(lambda size: jax.jvp(jax.value_and_grad(along), (size,), (1.0,)))(0.0)

    plain = derivatives(scaled_states.Trellis.log_likelihood)
    np.testing.assert_allclose(derivatives(scaled_states.log_likelihood), plain, 1e-8)


@pytest.mark.long
def test_simulated_stays_have_their_distribution_and_end_with_their_sequence():
    frame = pd.DataFrame({"y": RANDOM.normal(size=900), "id": np.repeat(range(3), 300)})
    decoding, q = somewhere(normal(durations="negative binomial", min_duration=2), frame)
    _, paths = decoding.simulated(decoding.rows, None, np.random.default_rng(0).spawn(300))
    by_sequence = paths[:, :900].reshape(-1, 300)
    spells = [
        (k, len([*own]))
        for path in by_sequence
        for k, own in [*((k, [*g]) for k, g in groupby(path))][1:6]
    ]
    for regime in (0, 1):
        lengths = np.array([steps for k, steps in spells if k == regime])
        shares = [(lengths <= n).mean() for n in (1, 2, 5, 12)]
        np.testing.assert_allclose(
            shares, negative_binomial(q, regime).cdf([1, 2, 5, 12]), atol=0.03
        )
    assert by_sequence[:, 0].mean() == pytest.approx(q["initial"][1], abs=0.05)
    assert abs(np.corrcoef(paths[:, 299], paths[:, 300])[0, 1]) < 0.15


@pytest.mark.long
def test_a_forecast_with_lags_has_the_autoregressions_variance():
    decoding, q = somewhere(
        hmjax.Regimes(observations.Regression(lags=1), 1), DATA["y"].fillna(0), None
    )
    (intercept,), (phi,), (sd,) = q["intercept"], q["lag1"], q["sd"]
    mean = intercept * (1 + phi) + phi**2 * DATA["y"].iloc[-1]
    upper = forecast_of(decoding, 2, {}, None).quantile(0.9).iloc[1]
    assert upper == pytest.approx(mean + special.ndtri(0.9) * sd * np.hypot(1, phi), abs=0.02 * sd)
