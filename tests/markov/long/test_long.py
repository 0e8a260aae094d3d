"""A long series in pieces, against the same likelihood taken whole."""

import numpy as np
import pandas as pd
import pytest

import hmjax
from hmjax.core.backend.kernel import jit
from hmjax.core.objective.likelihood import lanewise
from hmjax.core.objective.plain import PlainObjective
from hmjax.core.parameters.layout import Layout
from hmjax.markov.long.pieces import InPieces
from hmjax.markov.rows import for_engine, lanes_last, take

pytestmark = pytest.mark.long


def series(steps, means=(0, 2), seed=0):
    random = np.random.default_rng(seed)
    return random.normal(np.array(means)[(random.random(steps) < 0.05).cumsum() % len(means)])


def test_the_pieces_add_up_to_the_whole_across_sequences_gaps_and_groups():
    steps, random = 70_001, np.random.default_rng(1)
    y = np.where(random.random(steps) < 0.1, np.nan, series(steps))
    starts = np.isin(np.arange(steps), [64, 1000, 65_536])
    frame = pd.DataFrame({"y": y, "x": random.normal(size=steps), "id": starts.cumsum()})
    model = hmjax.Regimes(hmjax.observations.Normal(), transition_covariates="x")
    table = model._read(frame, "id")
    model = model.suited_to(table)
    rows, layout = for_engine(model.rows_of(table)), Layout(model.parameters())
    x = layout.encode(layout.start[None], 0.01)[0] + random.uniform(-0.45, 0.45, layout.size)
    pieces = InPieces(model.likelihood).accumulator(layout.blocks, layout.constants, take(rows, 0))
    found = pieces.scores(x)
    whole = PlainObjective(lanewise(model.likelihood), layout.blocks, False)
    evaluate = jit(lambda x, constants, data: whole.evaluate(x, None, None, constants, data)[:2])
    value, gradient = evaluate(x[:, None], layout.constants, lanes_last(rows))
    assert found.value == pytest.approx(float(value[0]), 1e-12)
    np.testing.assert_allclose(found.scores.sum(1), gradient[:, 0], 1e-8, 1e-7)


def test_pilot_runs_reach_the_full_searchs_estimates_and_errors():
    model, y = hmjax.Regimes(hmjax.observations.Normal()), series(3000)
    fit, full = model.fit(y), model.fit(y, starts=16)
    assert fit.nll == pytest.approx(full.nll, abs=1e-4)
    np.testing.assert_allclose(fit.table(), full.table(), 1e-3, 1e-5)
    drawn = fit.simulate(5).groupby("regime")["y"].mean()
    np.testing.assert_allclose(drawn, fit.estimates["mean"], atol=0.05)


@pytest.mark.thorough
def test_a_rare_regime_is_not_lost_in_the_sample():
    y = series(200_000)
    y[150_000:150_060] += 8
    fit = hmjax.Regimes(hmjax.observations.Normal(), 3).fit(y)
    assert np.flatnonzero(fit.path == 3)[[0, -1]].tolist() == [150_000, 150_059]
