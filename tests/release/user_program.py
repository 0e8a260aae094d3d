"""A user's program, written against the released interface alone. It makes every kind of result.

`record.py` runs it under a release, and the tests run it under today's code. So add to it, and
never change what it already does.
"""

from functools import cache

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm, poisson

import hmjax
from hmjax.densities import AR1

RESULTS = {}
"""By name, a function that makes the result once."""


def result(make):
    RESULTS[make.__name__] = cache(make)
    return RESULTS[make.__name__]


def add(**makers):
    RESULTS.update({name: cache(make) for name, make in makers.items()})


# Any likelihood

NORMAL = {"mu": 0.0, "sd": hmjax.positive(1.0)}
SAMPLES = np.random.default_rng(0).normal(3.0, 2.0, (3, 20))


def normal_nll(p, y):
    return -norm.logpdf(y, p["mu"], p["sd"]).sum()


def draw_normal(p, random):
    return random.normal(p["mu"], p["sd"], 20)


@result
def fit():
    return hmjax.fit(normal_nll, NORMAL, SAMPLES[0])


@result
def batch():
    return hmjax.fit_batch(normal_nll, NORMAL, SAMPLES, starts=3)


@result
def mixed_fit():
    def nll(p, y):
        return -AR1(0.8, p["sd"]).logpdf(p["u"]) - norm.logpdf(y, p["mean"] + p["u"], 0.5).sum()

    random = np.random.default_rng(0)
    y = random.normal(2 + AR1(0.8).sample(random, 30), 0.5)
    parameters = {"mean": 0.0, "sd": hmjax.positive(1.0), "u": hmjax.random(np.zeros(30))}
    return hmjax.fit(nll, parameters, y)


@result
def posterior():
    return hmjax.sample(normal_nll, NORMAL, SAMPLES[0], chains=2, draws=40, warmup=100)


add(
    derived_fit=lambda: fit().derive(lambda p: {"cv": p["sd"] / p["mu"]}),
    optimum=lambda: fit().optima[0],
    profile=lambda: fit().profile(["sd"]),
    profile_intervals=lambda: fit().profile_intervals(),
    batch_limits=lambda: batch().profile_intervals(["sd"]),
    consistency=lambda: fit().check_consistency(draw_normal, 30),
    gradient_check=lambda: hmjax.check_gradient(normal_nll, NORMAL, SAMPLES[0]),
    joint_precision=lambda: mixed_fit().joint_precision,
    corrected_fit=lambda: mixed_fit().derive(lambda p: jnp.exp(p["u"][-1]), bias_correct=True),
)


# Regimes

STOCK = hmjax.example("recruitment")
WEIGHTS = hmjax.example("growth")
COUNTS = np.random.default_rng(0).poisson(np.repeat([3, 9, 3], 20))


def count_density(p, y):
    return poisson.logpmf(y, p["mean"])


@result
def comparison():
    return hmjax.Recruitment().compare(STOCK, [1, 2], bootstrap=19, starts=32)


@result
def growth_comparison():
    return hmjax.Growth().compare(WEIGHTS, [1, 2], bootstrap=19, starts=16)


@result
def density_fit():
    return hmjax.Regimes(count_density, {"mean": hmjax.positive(5.0)}).fit(COUNTS, starts=8)


@result
def recruitment_fit():
    return comparison().fits[2]


@result
def growth_fit():
    return growth_comparison().fits[2]


@result
def recruitment_batch():
    ssb, recruits = (np.pad([STOCK[n]], ((0, 1), (0, 14)), "edge") for n in ("ssb", "recruits"))
    recruits[0, 50:], recruits[1, 40:] = np.nan, np.nan
    return hmjax.Recruitment().fit_batch(ssb, recruits, starts=8)


@result
def growth_batch():
    sizes = np.pad(WEIGHTS.to_numpy()[None], ((0, 0), (0, 24), (0, 0)), constant_values=np.nan)
    return hmjax.Growth().fit_batch(sizes, list(WEIGHTS), starts=8)


@result
def recruitment_posterior():
    return hmjax.Recruitment().sample(STOCK, chains=2, draws=40, warmup=100)


add(
    recruitment_model=lambda: hmjax.Recruitment(covariates={"sst": 1}),
    growth_model=lambda: hmjax.Growth(errors="year+age"),
    ar1_fit=lambda: comparison().ar1,
    regime_test=lambda: comparison().tests[0],
    decoding=lambda: recruitment_fit().decode(STOCK),
    residual_checks=lambda: recruitment_fit().residual_checks(),
    curve=lambda: recruitment_fit().curve([2e4, 8e4]),
    curve_limits=lambda: recruitment_fit().curve_limits([2e4, 8e4]),
    bootstrap_intervals=lambda: recruitment_fit().bootstrap_intervals(20),
    forecast=lambda: recruitment_fit().forecast(3, ssb=6e4),
    regime_forecast=lambda: recruitment_fit().forecast(3),
    retrospective=lambda: hmjax.Recruitment().retrospective(STOCK, [1, 2], bootstrap=0, starts=16),
    growth_decoding=lambda: growth_fit().decoding,
    growth_forecast=lambda: growth_fit().forecast(3, age=6),
    growth_test=lambda: growth_comparison().tests[0],
    density_forecast=lambda: density_fit().forecast(2),
    posterior_prediction=lambda: recruitment_posterior().predict([5e4]),
    posterior_update=lambda: recruitment_posterior().update(5e4, 2e5),
)


# The other models

RINGS = hmjax.example("otoliths").query("fish <= 12")
SERIES = np.log(STOCK.set_index("year")["recruits"])


@result
def otolith_comparison():
    return hmjax.Otoliths().compare(RINGS, ["no-year-on-k", "none"], starts=1)


@result
def assessment_fit():
    species, tables = hmjax.example("assessment")
    return hmjax.Assessment(**species).fit(**tables | {"index": None})


add(
    otolith_fit=lambda: otolith_comparison().fits["no-year-on-k"],
    otolith_correlation=lambda: RESULTS["otolith_fit"]().correlation(
        RINGS.groupby("year")["temperature"].first(), min_fish=1
    ),
    time_varying_fit=lambda: hmjax.TimeVaryingRicker(measurement_sd=0.3).fit(STOCK),
    cusp_fit=lambda: hmjax.Cusp("y", "ssb + year", "ssb").fit(STOCK.assign(y=SERIES.to_numpy())),
    simplex=lambda: hmjax.edm.simplex(SERIES),
    smap=lambda: hmjax.edm.smap(SERIES, size=2),
    nonlinearity=lambda: hmjax.edm.nonlinearity(SERIES, size=2, surrogates=19),
    cross_map=lambda: hmjax.edm.cross_map(STOCK["ssb"], SERIES.to_numpy(), size=2, samples=5),
    skill=lambda: hmjax.skill(STOCK, models=["mean", "last-year", "ricker"], train_years=40),
)


# Advice

SMALL_PROJECTION = {"replicates": 4, "horizon": 200, "draws": 0}


@result
def biology():
    return hmjax.read_biology(hmjax.example("biology"), plus_group=True)


@result
def advice():
    return hmjax.msy(STOCK, biology(), ["ar1", "regime"], fit=recruitment_fit(), **SMALL_PROJECTION)


def saved(frame):
    frame.to_csv("table.csv", index=False)
    return "table.csv"


add(
    ricker_advice=lambda: hmjax.msy(STOCK, biology(), ["ar1"], blim=5e4, **SMALL_PROJECTION),
    points=lambda: advice().points["regime"],
    paths=lambda: advice().paths("ar1"),
    rule=lambda: hmjax.Rule(f=(0.15, 0.25), trigger=9e4),
    harvest=lambda: advice().harvest([hmjax.Rule(f=0.2), RESULTS["rule"]()], 5),
    salmon_points=lambda: hmjax.salmon_points(hmjax.Recruitment("ricker", 1).fit(STOCK)),
    stock=lambda: hmjax.read_recruitment(saved(STOCK), lag=1),
    at_age=lambda: hmjax.read_at_age(saved(WEIGHTS.reset_index())),
    increments=lambda: hmjax.read_otoliths(saved(RINGS)),
)


# Studies. They are stored in the working folder, since a result keeps its rows on disk.


def simulate_normal(scenario, random):
    return random.normal(scenario["mu"], 2.0, 20), {"mu": scenario["mu"], "sd": 2.0}


def own_design():
    models = {"normal": hmjax.Candidate(normal_nll, NORMAL), "mean": lambda y: {"mu": y.mean()}}
    return hmjax.Study(simulate_normal, models, {"mu": [0.0, 1.0]}, select=None)


def regime_design():
    return hmjax.load_study("recruitment-2", fit={"regimes": [1, 2]})


def one_replicate(name, **only):
    return hmjax.load_study(name, only=only).run(1, out=f"studies/{name}")


add(
    study=lambda: own_design().run(4, out="studies/own", chunk=2),
    read_study=lambda: RESULTS["study"]() and hmjax.read_study("studies/own"),
    regime_study=lambda: regime_design().run(3, out="studies/regimes", chunk=2),
    power=lambda: hmjax.power(recruitment_fit(), [0.5], [5], 40, out="studies/power"),
    msy_study=lambda: one_replicate("msy", history="upward shift"),
    otolith_study=lambda: one_replicate("otoliths", part="individual"),
    index_study=lambda: one_replicate("growth-index-small", label="4-0-A"),
)


# Commands


def write_inputs():
    """The files that `COMMANDS` name."""
    stock = STOCK.assign(sst=STOCK["year"] % 7)
    stock.to_csv("stock.csv", index=False)
    stocks = {"a": stock, "b": stock[5:], "short": stock[:3]}
    pd.concat(stocks, names=["stock"]).to_csv("stocks.csv")
    RINGS.to_csv("rings.csv", index=False)


QUICK = "--regimes 1,2 --starts 16 --bootstrap 19"
COMMANDS = {
    "recruitment": f"recruitment --example {QUICK} --intervals profile --residuals --retrospective "
    "--forecast 3 --at-ssb 5e4 --observe 4e4 --decode stock.csv --power 0.5 --power-years 5",
    "recruitment_by": f"recruitment stocks.csv --by stock {QUICK} --intervals bootstrap",
    "recruitment_shared": "recruitment stocks.csv --by stock --shared --where stock=a --regimes 1",
    "growth": f"growth --example {QUICK} --residuals --forecast 3 --at-age 6",
    "otoliths": "otoliths rings.csv --models no-year-on-k,none --starts 1 --covariate temperature",
    "posterior": "posterior --example --curve beverton-holt --regimes 2 --chains 2 --draws 40 "
    "--warmup 100 --observe 4e4",
    "skill": "skill --example --models mean,last-year,ricker --train-years 40",
    "skill_by": "skill stocks.csv --by stock --models mean,last-year --train-years 40",
    "msy": "msy --example --regimes 1,2 --bootstrap 0 --replicates 4 --horizon 200 --draws 20 "
    "--curve beverton-holt --rule f=0.2 --paths ar1",
    "msy_salmon": "msy --example --salmon --regimes 1 --bootstrap 0",
    "study": "study recruitment-2 --replicates 3",
    "study_msy": "study msy --only 'history=upward shift' --replicates 1",
    "study_otoliths": "study otoliths --only part=individual --replicates 1",
    "study_index": "study growth-index-small --only label=4-0-A --replicates 1",
}
