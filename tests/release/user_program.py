"""A user's program, written against the released interface alone. It makes every kind of result.

`record.py` runs it under a release, and the tests run it under today's code. So add to it, and
never change what it already does.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import multivariate_normal, norm, poisson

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


# What 0.2.0 added: any likelihood


class Noise(NamedTuple):
    sd: object


def nested_nll(p, y):
    return -norm.logpdf(y, p["line"][0]["mu"], p["noise"].sd).sum()


NESTED = {"line": [{"mu": 0.0}], "noise": Noise(hmjax.positive(1.0))}
NEIGHBOURS = np.eye(20, k=1) + np.eye(20, k=-1)


@result
def sparse_fit():
    def nll(p, y):
        field = hmjax.densities.CAR(NEIGHBOURS, rho=0.9, sd=p["sd"])
        return -field.logpdf(p["u"]) - poisson.logpmf(y, jnp.exp(p["mean"] + p["u"])).sum()

    parameters = {"mean": 1.0, "sd": hmjax.positive(1.0), "u": hmjax.random(np.zeros(20))}
    return hmjax.fit(nll, parameters, COUNTS[10:30])


add(
    nested_fit=lambda: hmjax.fit(nested_nll, NESTED, SAMPLES[0]),
    solved=lambda: hmjax.solve(normal_nll, NORMAL, SAMPLES[0]),
    solved_batch=lambda: jax.vmap(lambda y: hmjax.solve(normal_nll, NORMAL, y))(SAMPLES),
    laplace_check=lambda: sparse_fit().check_laplace(draws=200),
    posterior_batch=lambda: hmjax.sample_batch(
        nested_nll, NESTED, SAMPLES[:2], chains=2, draws=40, warmup=100
    )[1],
)


@dataclass
class Kept:
    """Objects that a user pickles for later. Their one fact is what `use` makes of them."""

    _things: object
    _use: object

    @property
    def used(self):
        return self._use(self._things)


def log_densities(pairs):
    return {name: np.asarray(density.logpdf(x)) for name, (density, x) in pairs.items()}


@result
def densities():
    d, x, counts = hmjax.densities, SAMPLES[0], np.array([0, 1, 4])
    mesh = hmjax.Mesh([[0, 0], [10, 0], [0, 10], [10, 10]], [[0, 1, 2], [1, 3, 2]])
    precision = hmjax.Sparse.of(3 * np.eye(20) - NEIGHBOURS)
    pairs = [
        (d.Poisson(3.0), counts),
        (d.NegativeBinomial(3.0, 2.0), counts),
        (d.RobustNegativeBinomial(1.0, 1.5), counts),
        (d.ConwayMaxwellPoisson(3.0, 2.0), counts),
        (d.BetaBinomial(4, 0.5, 2.0), counts),
        (d.DirichletMultinomial(np.array([10.0, 6.0, 4.0])), counts),
        (d.ZeroInflated(d.Poisson(3.0), 0.25), counts),
        (d.Tweedie(2.0, 1.5, 1.5), counts / 2),
        (d.Independent(2.0), x),
        (d.AR1(0.8), x),
        (d.RandomWalk(0.5), x),
        (d.Correlated(np.array([[1.0, 0.6], [0.6, 4.0]])), x[:2]),
        (d.Separable(d.AR1(0.8, 0.3), d.AR1(0.5)), SAMPLES),
        (d.GMRF(precision), x),
        (d.CAR(NEIGHBOURS, 0.9), x),
        (d.Matern(mesh, 40.0), x[:4]),
    ]
    return Kept({type(pair[0]).__name__: pair for pair in pairs}, log_densities)


@result
def large_field():
    """Its precision is large enough to keep the analysis of its sparse factor."""
    precision = 3 * np.eye(160) - np.eye(160, k=1) - np.eye(160, k=-1)
    field = hmjax.densities.GMRF(hmjax.Sparse.of(precision))
    return Kept({"GMRF": (field, np.linspace(-1, 1, 160))}, log_densities)


def declared_nll(p, data):
    mean = p["mu"] + p["by_age"][1] - p["same"] + p["shift"]
    shares = (np.array([3, 5, 2]) * jnp.log(p["shares"])).sum()
    return -norm.logpdf(data["y"], mean, p["sd"]).sum() - shares + (p["by_age"][2] - 1) ** 2


def estimates_of(declared):
    return hmjax.fit(declared_nll, *declared).estimates


@result
def declarations():
    parameters = {
        "mu": hmjax.bounded(1.0, 0.0, 9.0),
        "sd": hmjax.positive(1.0),
        "by_age": hmjax.free([0.0, 0.5, 0.5], groups=[None, "old", "old"]),
        "same": hmjax.tied("sd"),
        "shift": hmjax.fixed(0.5),
        "shares": hmjax.probabilities([0.2, 0.3, 0.5]),
    }
    return Kept((parameters, {"y": SAMPLES[0], "errors": hmjax.static("normal")}), estimates_of)


# What 0.2.0 added: regimes

BY_YEAR = pd.Series(COUNTS, pd.RangeIndex(1961, 2021, name="year"))
BY_MONTH = pd.Series(COUNTS, pd.period_range("2011-01", periods=60, freq="M"))


def tracks():
    """Two animals, with a column for each ready-made observation model."""
    random, high = np.random.default_rng(0), np.arange(120) // 15 % 2
    table = pd.DataFrame({"animal": np.repeat(["a", "b"], 60), "sst": random.normal(size=120)})
    for name in ("depth", "u", "v"):
        table[name] = random.normal(4 * high)
    return table.assign(
        speed=3 * high + random.standard_t(4, 120),
        calls=random.negative_binomial(2, 0.3 - 0.2 * high),
        step=random.gamma(2, 0.2 + 2 * high) * (np.arange(120) % 7 > 0),
        angle=random.vonmises(high, 3),
        diet=np.where(random.random(120) < 0.3 + 0.4 * high, "fish", "krill"),
        growth=random.normal(high + table["sst"]),
    )


@result
def columns_fit():
    o = hmjax.observations
    models = {
        "depth": o.Normal(),
        "speed": o.StudentT(df=4),
        ("u", "v"): o.MultivariateNormal(),
        "calls": o.NegativeBinomial(),
        "step": o.Gamma(),
        "angle": o.VonMises(),
        "diet": o.Categorical(),
        "growth": o.Regression("sst"),
    }
    return hmjax.Regimes(models).fit(tracks(), by="animal", starts=8)


@result
def columns_forecasts():
    columns = ("depth", "speed", "u", "calls", "step", "angle", "diet")
    ahead = {"covariates": {"sst": [0.0, 1.0]}, "sequence": "b"}
    return {name: columns_fit().forecast(2, column=name, **ahead) for name in columns}


def counts_model(**options):
    return hmjax.Regimes(hmjax.observations.Poisson(), **options)


def pair_density(p, y):
    turn = jnp.cos(p["turn"] - 0.5)
    return multivariate_normal.logpdf(y, p["mean"], p["spread"]) + turn


@result
def declared_fit():
    o = hmjax.observations
    parameters = {"mean": np.zeros(2), "spread": o.covariance(np.eye(2)), "turn": o.angle(0.0)}
    model = hmjax.Regimes(pair_density, parameters, shared=["turn"])
    return model.fit(tracks()[["u", "v"]].to_numpy(), starts=8)


def lagged_density(p, y):
    return norm.logpdf(y["y"], p["mean"] + p["phi"] * y["y_lag1"], p["sd"])


@result
def lagged_fit():
    parameters = {"mean": 0.0, "phi": hmjax.bounded(0.0, -1, 1), "sd": hmjax.positive(1.0)}
    model = hmjax.Regimes(lagged_density, parameters, shared=["phi", "sd"], lags=1)
    return model.fit(tracks()["depth"].to_numpy(), starts=8)


@result
def autoregression_fit():
    model = hmjax.Regimes(hmjax.observations.Autoregression(1), shared=["phi", "sd"])
    days = pd.bdate_range("2020-01-01", periods=120)
    return model.fit(tracks()["depth"].set_axis(days), starts=8)


@result
def sojourn_fit():
    model = counts_model(durations="poisson", min_duration=2, longest=30)
    return model.fit(BY_YEAR, starts=8)


def cushing(p, ssb):
    return p["a"] + p["b"] * jnp.log(ssb)


@result
def own_curve_fit():
    curve = hmjax.Curve(cushing, {"a": 0.0, "b": hmjax.bounded(0.5, 0.0, 2.0)})
    return hmjax.Recruitment(curve, 1, errors="gamma").fit(STOCK, starts=8)


@result
def shared_fit():
    model = hmjax.Recruitment("shepherd", switching=["alpha", "gamma"])
    return model.fit({"a": STOCK, "b": STOCK[5:]}, starts=8)


@result
def munch_posterior():
    model = hmjax.Recruitment("shepherd", 1)
    return model.sample(STOCK, priors="munch", chains=2, draws=20, warmup=100)


@result
def recruitment_models():
    """Models that are not fitted, for the classes that a fit of each would hold."""
    curves = ("ricker", "shepherd", "hockey-stick")
    models = {name: hmjax.Recruitment(name) for name in curves}
    return models | {"shared": hmjax.Recruitment("shepherd", switching=["alpha"])}


add(
    labelled_fit=lambda: counts_model().fit(BY_YEAR, starts=8),
    monthly_comparison=lambda: counts_model().compare(BY_MONTH, [1, 2], bootstrap=0, starts=8),
    monthly_fit=lambda: RESULTS["monthly_comparison"]().best,
    monthly_forecast=lambda: RESULTS["monthly_fit"]().forecast(2),
    sequence_decoding=lambda: columns_fit().decoding,
    lagged_forecast=lambda: lagged_fit().forecast(2),
    autoregression_forecast=lambda: autoregression_fit().forecast(2),
    sojourn_forecast=lambda: sojourn_fit().forecast(2),
    finding=lambda: hmjax.Recruitment().finding(STOCK),
    shift=lambda: RESULTS["finding"]().changes[0],
    finding_table=lambda: hmjax.finding_table({"cod": RESULTS["finding"]()}),
    growth_finding=lambda: hmjax.Growth().finding(WEIGHTS),
    averaged_forecast=lambda: hmjax.Recruitment().forecast(STOCK, 2, ssb=6e4),
    averaged_growth=lambda: hmjax.Growth().forecast(WEIGHTS, 2, age=6),
)


# What 0.2.0 added: advice and studies


@result
def recommended_advice():
    advice = hmjax.msy(STOCK, biology(), [], lag=0, replicates=20, horizon=200)
    advice.recommendation.table()
    return advice


HALVED = {"world": "halved", "ratio": 0.5, "shift_after": 1, "years": 3}


def closed_loop(runs, out):
    return hmjax.closed_loop(recommended_advice(), runs, worlds=[HALVED], out=out)


def finding_design():
    return hmjax.load_study("finding", scenario={"years": 30})


@result
def recommended_harvest():
    return recommended_advice().harvest(years=3)


@result
def recommendation():
    RESULTS["closed_loop"]()  # which leaves today's numbers at age in it
    return recommended_advice().recommendation


@result
def landed_biology():
    return hmjax.read_biology(hmjax.example("biology").assign(landed_share=0.8), plus_group=True)


def estimates_in(study):
    return study.frame(range(2), 0)["estimate"].to_numpy()


@result
def design():
    models = {"normal": hmjax.Candidate(normal_nll, NORMAL)}
    return Kept(hmjax.Study(simulate_normal, models, {"mu": [0.0, 1.0]}), estimates_in)


add(
    closed_loop=lambda: closed_loop(2, "studies/closed-loop"),
    finding_study=lambda: finding_design().run(1, out="studies/finding"),
    otolith_model=lambda: hmjax.Otoliths("flexible"),
    assessment_model=lambda: hmjax.Assessment(**hmjax.example("assessment")[0]),
    flexible_fit=lambda: hmjax.Otoliths("flexible").fit(RINGS, starts=1),
)


# Defaults that act inside, where no signature shows them


def with_plus_group(frame):
    return saved(frame.rename(columns={frame.columns[-1]: f"{frame.columns[-1]}+"}))


@result
def plus_biology():
    table = hmjax.example("biology").astype({"age": str})
    table.loc[table["age"] == table["age"].iloc[-1], "age"] += "+"
    return hmjax.read_biology(saved(table))


@result
def plus_at_age():
    weights = hmjax.read_at_age(with_plus_group(WEIGHTS.reset_index()))
    return {"table": weights, "plus_group": [weights.attrs.get("plus_group")]}


add(
    lagged_stock=lambda: hmjax.read_recruitment(saved(STOCK), lag=3),
    regimes_skill=lambda: hmjax.skill(STOCK, models=["mean", "regimes"], train_years=47),
)

COMMANDS |= {
    "read": "read stock.csv --lag 3",
    "cusp": "cusp --example --bootstrap 19",
    "edm": "edm --example --surrogates 19",
    "skill_regimes": "skill --example --models mean,regimes --train-years 47",
    "msy_recommended": "msy --example --replicates 20 --horizon 200",
    "study_finding": "study finding --set years=30 --replicates 1",
    "assess": "assess --example --peels 1 --profile 3",
}
