"""Checks of the regime posterior: calibration, and the results of Munch, Mangel and Kottas.

python benchmarks/posterior.py [calibration] [options] [simulations] [no_regimes] [stocks]
"""

import sys
import warnings

import numpy as np
from common import reference
from scipy import stats

import hmjax
from hmjax.core.sampling.nuts import Sampling
from hmjax.fisheries.recruitment.sampling import sample_rows
from hmjax.fisheries.recruitment.series import batch_rows
from hmjax.markov.chain import walk
from hmjax.markov.recursions import smoothed
from hmjax.studies.published.recruitment_scenarios import SCENARIOS

MODEL = hmjax.Recruitment("shepherd")


def path_of(stay, first, years, random):
    steps = np.array([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]])
    return walk(np.array(first), np.tile(steps, (years, 1, 1)), random.random((1, years)))[0]


def calibration(count=200, years=40):
    """The weak priors are drawn from here, apart from their code."""
    random, truths, logs = np.random.default_rng(0), [], []
    ssb = np.exp(random.normal(0, 0.6, (count, years)))
    rows = batch_rows(ssb, ssb)
    for s in rows["ssb"]:
        gamma = np.exp(
            0.7 * stats.truncnorm.rvs(*np.log([0.2, 10]) / 0.7, size=2, random_state=random)
        )
        level, share, stay = random.normal(0, 2, 2), random.random(2), random.beta(4, 1, 2)
        sigma, k = random.lognormal(np.log(0.5), 0.75, 2), path_of(stay, [0.5, 0.5], years, random)
        mean = level[k] + np.log(s / (1 - share[k] + share[k] * s ** gamma[k]))
        logs.append(mean + sigma[k] * random.normal(size=years))
        truths.append(np.array([level, share, gamma, sigma, stay])[:, level.argsort()])
    rows |= {"log_recruits": np.array(logs), "log_unit": np.zeros(count)}
    found = sample_rows(MODEL, rows, "weak", Sampling(warmup=500, draws=495, target_accept=0.95))
    ranks = []
    for true, one in zip(truths, found, strict=True):
        p = one.working.draws
        stay = np.diagonal(p["transition"], axis1=2, axis2=3)
        draws = np.stack([p["alpha"], p["beta"], p["gamma"], p["sigma"], stay], 2).reshape(
            -1, 5, 2
        )[::20]
        ranks.append((np.take_along_axis(draws, draws[:, :1].argsort(2), 2) < true).sum(0))
    for k, name in enumerate(["level", "beta", "gamma", "sigma", "stay"]):
        for regime, own in enumerate(np.array(ranks)[:, k].T, 1):
            counts = np.bincount(own // 10, minlength=10)
            print(f"{name} {regime}: {counts}, p = {stats.chisquare(counts).pvalue:.3f}")
    print(f"R-hat is over 1.05 in {sum(one.rhat_max > 1.05 for one in found)} of {count}")


def options(count=100, years=30):
    """The same with a user's priors, AR(1) errors and a one-way chain, all at once."""
    random, truths, logs = np.random.default_rng(0), [], []
    ssb = np.exp(random.normal(0, 0.6, (count, years)))
    rows = batch_rows(ssb, ssb) | {"log_unit": np.zeros(count)}
    for own in ssb:
        alpha, beta = random.normal(1, 0.3, 2), random.lognormal(0, 0.5, 2)
        sigma, stay, phi = random.gamma(16, 0.025, 2), random.beta(30, 2), 2 * random.beta(2, 2) - 1
        k, errors = path_of([stay, 1], [1, 0], years, random), random.normal(size=years)
        errors *= sigma[k]
        errors[0] /= np.sqrt(1 - phi**2)
        for year in range(1, years):
            errors[year] += phi * errors[year - 1]
        logs.append(alpha[k] + np.log(own / (1 + beta[k] * own)) + errors)
        truths.append([*alpha, *beta, *sigma, phi, stay])
    priors = {"alpha": "normal(1,0.3)", "beta": "lognormal(1,0.5)", "sigma": "gamma(0.4,0.1)"}
    model = hmjax.Recruitment(autocorrelated=True, one_way=True)
    how = Sampling(chains=2, warmup=300, draws=495, target_accept=0.9)
    found = sample_rows(
        model, rows | {"log_recruits": np.array(logs)}, priors | {"stay": "beta(30,2)"}, how
    )
    labels = [f"{name}[{k}]" for name in priors for k in (0, 1)] + ["phi[0]", "transition[0, 0]"]
    places = [found[0].elements.labels.index(label) for label in labels]
    draws = np.array([one.values[..., places].reshape(-1, len(places))[::10] for one in found])
    for label, ranks in zip(labels, (draws < np.array(truths)[:, None]).sum(1).T, strict=True):
        counts = np.bincount(ranks // 10, minlength=10)
        print(f"{label}: {counts}, p = {stats.chisquare(counts).pvalue:.3f}")


def simulations(count=20, years=50):
    """The paper gives no length or SSB. Ours span 5 to 200, about its 1/b of 50 and 100."""
    a, b, c = np.array([[1.2, 1.0], [0.01, 0.02], [1.0, 0.8]])
    for variance in (0.001, 0.01, 0.1):
        random = np.random.default_rng(0)
        ssb = random.uniform(5, 200, (count, years))
        k = np.array([path_of([0.75, 0.6], [1, 0], years, random) for _ in ssb])
        means = np.log(a * ssb[..., None] / (1 + (b * ssb[..., None]) ** c))
        logs = np.take_along_axis(means, k[..., None], 2)[..., 0] + random.normal(
            0, variance**0.5, k.shape
        )
        known = stats.norm.logpdf(logs[..., None], means, variance**0.5)
        steps = np.log([[0.75, 0.25], [0.4, 0.6]])
        best = [smoothed([0, -np.inf], steps, own).argmax(1) for own in known]
        print(f"variance {variance}: with the true parameters {np.mean(np.array(best) != k):.0%}")
        for priors in ("weak", "munch"):
            found = sample_rows(
                MODEL, batch_rows(ssb, np.exp(logs)), priors, Sampling(warmup=500, draws=500)
            )
            wrong = np.mean([one.path - 1 != own for one, own in zip(found, k, strict=True)], 1)
            low, middle, high = np.quantile(np.minimum(wrong, 1 - wrong), [0, 0.5, 1])
            print(f"  {priors}: median {middle:.0%} misclassified, from {low:.0%} to {high:.0%}")


def no_regimes(count=40):
    rows = batch_rows(*SCENARIOS["recruitment-1"].simulate(range(count), 0))
    how = Sampling(warmup=500, draws=500)
    one, two = (
        [p.gelfand_ghosh for p in sample_rows(MODEL.with_regimes(k), rows, "weak", how)]
        for k in (1, 2)
    )
    print(f"D favours two regimes in {np.less(two, one).sum()} of {count} series that have one")


def stocks():
    """The paper's priors need its units, which it does not give. These put SSB near its 55."""
    for name, (mass, number) in {"baltic_cod": (1e3, 1), "japanese_sardine": (1e4, 1e7)}.items():
        stock = hmjax.read_recruitment(reference("recruitment", f"{name}.csv"))
        scaled = stock.assign(ssb=stock.ssb / mass, recruits=stock.recruits / number)
        for priors, data in (("weak", stock), ("munch", scaled), ("munch", stock)):
            for regimes in (2, 1):
                one = MODEL.with_regimes(regimes).sample(data, priors=priors)
                print(
                    f"{name}, {priors}{' rescaled' * (data is scaled)}, {regimes}: D "
                    f"{one.gelfand_ghosh:.1f}, R-hat {one.rhat_max:.3f}, ESS {one.ess_min:.0f}, "
                    f"shifts {one.shifts}, diverged {one.diverging.mean():.2%}",
                    *one.warnings,
                    sep="\n    ",
                )


if __name__ == "__main__":
    warnings.simplefilter("ignore", hmjax.InputWarning)
    for part in (stocks, no_regimes, simulations, options, calibration):
        if part.__name__ in sys.argv or not sys.argv[1:]:
            part()
