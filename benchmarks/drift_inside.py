"""Productivity that drifts inside an assessment by age, beside the outlook fitted afterwards.

    python benchmarks/drift_inside.py [REPLICATES]

The stock is that of `hmjax.example("catch-at-age")`, with four kinds of productivity. Each way
forecasts the next five years' log recruits at the last SSB, and estimates the recent level.
"""

import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.stats import norm

import hmjax
from hmjax.densities import AR1
from hmjax.fisheries.catch_at_age import likelihood
from hmjax.io.example import simulated_catch_at_age

AHEAD = np.arange(1, 6)
WORLDS = {
    "steady": lambda random: random.normal(0, 0.45, 35),
    "drift": lambda random: AR1(0.9, 0.45).sample(random, 35) + random.normal(0, 0.35, 35),
    "autocorrelated": lambda random: AR1(0.5, 0.55).sample(random, 35),
    "step": lambda random: random.normal(0, 0.4, 35) - 0.8 * (np.arange(35) >= 20),
}


def afterwards(fit, future):
    frame = fit.by_year().reset_index().assign(recruit_lag=1)
    model = hmjax.Recruitment()
    logs = model.forecast(frame, 5, ssb=frame["ssb"].iloc[-1], method="outlook").logs
    scores = [one.log_density(value) for one, value in zip(logs, future, strict=True)]
    shares = [one.cdf(value) for one, value in zip(logs, future, strict=True)]
    return np.log(model.outlook(frame).now), [one.mean for one in logs], scores, np.array(shares)


def inside(fit, future):
    model, p, kept = fit.structure, fit.fit.estimates, likelihood.DRIFT_PHI**AHEAD

    def expected(p):
        curve = model.curve.log_relative(p, likelihood.ssb(model, p)[-1] / model.usual_ssb, jnp)
        return p["level"] + curve + p["drift_sd"] * p["drift"][-1] * kept

    found = fit.fit.derive(expected)
    variance = found.se["value"] ** 2 + p["drift_sd"] ** 2 * (1 - kept**2) + p["n_sd"][0] ** 2
    forecast = norm(found.estimates["value"], np.sqrt(variance))
    parents = likelihood.ssb(model, p, np)[:-1] / model.usual_ssb
    anomalies = p["log_n"][1:, 0] - model.curve.log_relative(p, parents, np)
    now = anomalies[-5:].mean() - anomalies.mean()
    return now, forecast.mean(), forecast.logpdf(future), forecast.cdf(future)


def replicate(world, seed):
    random = np.random.default_rng(seed)
    anomalies = WORLDS[world](random)
    tables, truth = simulated_catch_at_age(random, anomalies[:30])
    ssb = truth["ssb"].iloc[-1]
    future = np.log(140_000 * ssb / (60_000 + ssb)) + anomalies[30:]
    data = hmjax.read_catch_at_age(tables, trust_data=True)
    walk, drift = (hmjax.CatchAtAge(recruits=r).fit(data) for r in ("random-walk", "beverton-holt"))
    ways = {
        "afterwards": (walk, afterwards),
        "inside": (drift, inside),
        "inside, then the outlook": (drift, afterwards),
    }
    for way, (fit, forecast) in ways.items():
        row = {"world": world, "seed": seed, "way": way, "converged": fit.status.has_estimates}
        if fit.status.has_estimates:
            now, means, scores, shares = forecast(fit, future)
            last = np.log(fit.by_year().iloc[-1][["ssb", "recruits"]] / truth.iloc[-1])
            row |= {"log score": np.mean(scores), "cover 80%": np.mean(abs(shares - 0.5) < 0.4)} | {
                "next five": np.mean(means - future),
                "level now": now - (anomalies[25:30].mean() - anomalies[:30].mean()),
                "last SSB": last["ssb"],
                "last recruits": last["recruits"],
            }
        yield row


def main(replicates=100):
    rows = [row for world in WORLDS for seed in range(replicates) for row in replicate(world, seed)]
    table, errors = pd.DataFrame(rows), ["next five", "level now", "last SSB", "last recruits"]
    by_way = (
        table.assign(**table[errors] ** 2).drop(columns="seed").groupby(["world", "way"]).mean()
    )
    print("The last four columns are RMSE on the log scale.")
    print(by_way.assign(**by_way[errors] ** 0.5).round(3).to_string())
    scores = table.pivot(index=["world", "seed"], columns="way", values="log score")
    gains = scores.sub(scores.pop("afterwards"), axis=0)
    print(
        "Gain in log score over afterwards:", gains.groupby("world").agg(["mean", "sem"]).round(3)
    )
    print(gains.agg(["mean", "sem"]).round(3))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
