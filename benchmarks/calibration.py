"""Do the test, the intervals and the forecasts keep their promises? All series are simulated.

python benchmarks/calibration.py [test profile forecasts covariates shared]
"""

import sys
import time
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

import hmjax
from hmjax.fisheries.recruitment.series import batch_rows
from hmjax.markov.model_selection.selection import Selection, compare, variants
from hmjax.markov.rows import stacked, take
from hmjax.studies.published.recruitment_scenarios import SCENARIOS
from hmjax.studies.regime_method import match_regimes

ONE, TWO = SCENARIOS["recruitment-1"], SCENARIOS["recruitment-2"]
MODELS = variants(hmjax.Recruitment(), [1, 2])


def frame_of(ssb, recruits, **more):
    return pd.DataFrame({"year": np.arange(len(ssb)), "ssb": ssb, "recruits": recruits, **more})


def found(models, rows, null="independent"):
    series = [take(rows, slice(k, k + 1)) for k in range(len(rows["observed"]))]
    comparisons = compare(models, series, Selection(null=null, starts=32))
    share = np.mean([comparison.selected == 2 for comparison in comparisons])
    drawn = np.mean([test.replicates for c in comparisons for test in c.tests])
    return f"a second regime in {share:.1%} of {len(comparisons)} ({drawn:.0f} replicates a test)"


def test():
    for name, scenario, size, null in [
        ("recruitment-1", ONE, 1000, "independent"),
        ("recruitment-2", TWO, 1000, "independent"),
        ("one regime with phi 0.7", replace(ONE, phi=0.7), 500, "ar1"),
        ("one regime with phi 0.7", replace(ONE, phi=0.7), 200, "independent"),
    ]:
        rows = batch_rows(*scenario.simulate(range(size), seed=0))
        print(f"{name}, null {null}: {found(MODELS, rows, null)}")


def profile():
    batch = MODELS[1].fit_batch(*TWO.simulate(range(4000), seed=0), starts=24)
    matched, truth = match_regimes(batch.path, TWO.path, 2)[0], TWO.truth(batch.rows["median_ssb"])
    for name, true in truth.items():
        profiled = batch.profile_intervals([name]).value
        wald = np.stack(batch.intervals()[name], -1)
        for method, limits in (("profile", profiled), ("Wald", wald)):
            low, high = np.take_along_axis(limits, matched[..., None], 1).transpose(2, 0, 1)
            covered, missing = ((low <= true) & (true <= high)).mean(0), np.isnan(low + high).sum(0)
            print(f"{name}, {method}: covers {covered}; no interval, counted as a miss: {missing}")


def forecasts():
    """A fit to one long series of frequent shifts supplies the true parameters."""
    random = np.random.default_rng(0)
    ssb = random.uniform(1, 45, 60)
    noise = 0.8 * (np.arange(60) // 12 % 2) + np.convolve(
        random.normal(0, 0.3, 61), [1, 0.5], "valid"
    )
    stock = frame_of(ssb, ssb / (1 + 0.2 * ssb) * np.exp(noise))
    for options in ({}, {"errors": "gamma"}, {"autocorrelated": True}):
        truth = hmjax.Recruitment(**options).fit(stock)
        scores, covered = [], []
        for _, drawn in truth.simulate(1000, seed=1).groupby("replicate"):
            scores.append(truth.decode(drawn).residuals()["quantile"].to_numpy())
            forecast = truth.forecast(10, ssb=drawn["ssb"][50:], after=drawn[:50])
            covered.append(forecast.cdf(drawn["recruits"][50:]).between(0.05, 0.95).to_numpy())
        scores, covered = np.array(scores), np.mean(covered, 0)
        print(
            f"{options or 'lognormal'}: mean {scores.mean():.3f}, sd {scores.std():.3f}, "
            f"lag-1 correlation {(scores[:, 1:] * scores[:, :-1]).mean():.3f}, Kolmogorov-Smirnov "
            f"p {stats.kstest(scores.ravel(), 'norm').pvalue:.2f}; 90% intervals cover "
            f"{covered[0]:.1%} 1 year ahead, {covered[4]:.1%} at 5 and {covered[9]:.1%} at 10"
        )


def covariates():
    """300 series of 200 years. Warmth adds 0.3 to log R, and ±1 to the log odds of the shifts."""
    random = np.random.default_rng(0)
    shape = (300, 200)
    ssb, warmth, path = (
        random.uniform(1, 45, shape),
        random.normal(size=shape),
        np.zeros(shape, int),
    )
    for year in range(1, shape[1]):
        odds = 0.1 * np.exp(np.where(path[:, year - 1], -1, 1) * warmth[:, year])
        path[:, year] = path[:, year - 1] ^ (random.random(shape[0]) < odds / (1 + odds))
    recruits = ssb / (1 + 0.2 * ssb) * np.exp(path + 0.3 * warmth + random.normal(0, 0.25, shape))
    model = hmjax.Recruitment(covariates=["warmth"], transition_covariates=["warmth"])
    batch = model.fit_batch(ssb, recruits, covariates={"warmth": warmth}, starts=8)
    for name, place, true in [
        ("effect_warmth", (0,), 0.3),
        ("transition_warmth", (0, 1), 1.0),
        ("transition_warmth", (1, 0), -1.0),
    ]:
        estimate, low, high = (
            a[:, *place] for a in (batch.estimates[name], *batch.intervals()[name])
        )
        covered = np.mean((low < true) & (true < high))
        print(
            f"{name}{list(place)}: {true}, median {np.median(estimate):.3f}, covered {covered:.1%}"
        )


def shared():
    """200 sets of four stocks. In year 26 all change by 0.3 in log R, with a sigma of 0.4."""
    weak = replace(TWO, alpha=(2.0, 2.3), beta=(0.2, 0.2), sigma=(0.4, 0.4))
    ssb, recruits = weak.simulate(range(800), seed=0)
    model = hmjax.Recruitment(switching=["alpha"])
    print("alone:", found(variants(model, [1, 2]), batch_rows(ssb[:400], recruits[:400])))
    sets = [
        {str(k): frame_of(ssb[n + k], recruits[n + k]) for k in range(4)} for n in range(0, 800, 4)
    ]
    joint, rows = model.fit(sets[0], starts=1).model, stacked([model.rows_of(one) for one in sets])
    print("sharing a path:", found(variants(joint, [1, 2]), rows))
    right = match_regimes(joint.fit_rows(rows, starts=32).path[:, :50], weak.path, 2)[1]
    print(f"sharing a path: the median set has {np.median(right):.0f} of 50 years right")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (test, profile, forecasts, covariates, shared)}
    for name in sys.argv[1:] or parts:
        begun = time.perf_counter()
        parts[name]()
        print(f"[{name}: {time.perf_counter() - begun:.0f} s]", flush=True)
