"""`hmjax.Model` beside lme4, glmmTMB and mgcv, on their example data and on simulated data.

It needs R with those packages (on Debian: r-cran-lme4, r-cran-glmmtmb and r-cran-mgcv). Give words
from the models' names as arguments to run only those. Nothing is timed.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import HERE, rscript

from hmjax import Model

SERIES = """local({
  d <- expand.grid(time = 1:25, g = letters[1:12])
  transform(d, y = c(replicate(12, arima.sim(list(ar = 0.7), 25))) + rnorm(300), t = factor(time))
})"""
SEASONS = """local({
  hour <- runif(300, 0, 24)
  data.frame(hour, y = rpois(300, exp(1 + sin(pi * hour / 12))))
})"""
SHARES = """local({
  g <- gl(20, 15); x <- rnorm(300); m <- plogis(x / 2 + rnorm(20, 0, 0.5)[g])
  data.frame(g, x, y = rbeta(300, 8 * m, 8 * (1 - m)))
})"""


def lmer(data, formula, reml=True):
    return data, f"lmer({formula}, d, REML = {str(reml).upper()})", Model(formula, reml=reml)


def tmb(data, formula, theirs, ours, **options):
    return data, f"glmmTMB({formula}, d, {theirs})", Model(formula, ours, **options)


def gam(data, formula, family="normal", ours=None, more=""):
    call = f"gam({formula}, {family.replace('normal', 'gaussian')}, d, method = 'REML'{more})"
    return data, call, Model(ours or formula, family, reml=True)


CASES = {
    "Dyestuff": lmer("Dyestuff", "Yield ~ 1 + (1 | Batch)"),
    "Dyestuff2, with a variance of 0": lmer("Dyestuff2", "Yield ~ 1 + (1 | Batch)"),
    "Penicillin, crossed": lmer("Penicillin", "diameter ~ (1 | plate) + (1 | sample)"),
    "Pastes, nested": lmer("Pastes", "strength ~ (1 | batch/cask)"),
    "cake": lmer("cake", "angle ~ recipe * poly(temp, 2) + (1 | recipe:replicate)", reml=False),
    "sleepstudy, uncorrelated": lmer("sleepstudy", "Reaction ~ Days + (Days || Subject)"),
    "sleepstudy, quadratic": lmer(
        "sleepstudy", "Reaction ~ poly(Days, 2) + (poly(Days, 2) | Subject)"
    ),
    "grouseticks, Poisson": tmb(
        "grouseticks",
        "TICKS ~ factor(YEAR) + HEIGHT + (1 | BROOD) + (1 | INDEX) + (1 | LOCATION)",
        "poisson",
        "poisson",
    ),
    "VerbAgg, binary": tmb(
        "transform(VerbAgg, y = 1 * (r2 == 'Y'))",
        "y ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)",
        "binomial",
        "binomial",
    ),
    "cbpp, beta-binomial": tmb(
        "cbpp",
        "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)",
        "betabinomial",
        "beta-binomial",
    ),
    "Owls, with zeros and an offset": tmb(
        "Owls",
        "SiblingNegotiation ~ FoodTreatment * SexParent + offset(log(BroodSize)) + (1 | Nest)",
        "nbinom1, ziformula = ~1",
        "negative binomial 1",
        zero="~ 1",
    ),
    "Salamanders, with a dispersion formula": tmb(
        "transform(Salamanders, mined = as.character(mined))",
        "count ~ mined + cover + (1 | site)",
        "nbinom2, dispformula = ~DOY",
        "negative binomial",
        dispersion="~ DOY",
    ),
    "Owls, gamma with zeros": tmb(
        "Owls",
        "NegPerChick ~ FoodTreatment + (1 | Nest)",
        "ziGamma('log'), ziformula = ~FoodTreatment + (1 | Nest)",
        "gamma",
        zero="~ FoodTreatment + (1 | Nest)",
    ),
    "simulated beta": tmb(SHARES, "y ~ x + (1 | g)", "beta_family", "beta"),
    "simulated AR(1)": (SERIES, "glmmTMB(y ~ ar1(t + 0 | g), d)", Model("y ~ ar1(time | g)")),
    "mcycle, thin plate": gam("MASS::mcycle", "accel ~ s(times, k=20)"),
    "mcycle, cubic": gam("MASS::mcycle", "accel ~ s(times, bs='cr')"),
    "gamSim 1, four smooths": gam(
        "gamSim(1, verbose = FALSE)", "y ~ s(x0) + s(x1) + s(x3) + s(x2)"
    ),
    "gamSim 1, binary": gam(
        "gamSim(1, dist = 'binary', scale = 0.33, verbose = FALSE)", "y ~ s(x0) + s(x2)", "binomial"
    ),
    "gamSim 2, a surface": gam("gamSim(2, scale = 0.15, verbose = FALSE)$data", "y ~ s(x, z)"),
    "gamSim 3, by a number": gam("gamSim(3, verbose = FALSE)", "y ~ s(x2, by=x1)"),
    "gamSim 4, by a factor": gam(
        "transform(gamSim(4, verbose = FALSE), fac = factor(letters[fac]))",
        "y ~ fac + s(x2, by=fac) + s(x1)",
    ),
    "simulated cycle": gam(
        SEASONS,
        "y ~ s(hour, bs='cc')",
        "poisson",
        "y ~ s(hour, bs='cc', limits=(0, 24))",
        ", knots = list(hour = c(0, 24))",
    ),
    "InstEval, 73,421 rows": lmer(
        "InstEval", "y ~ service + (1 | s) + (1 | d) + (1 | dept)", False
    ),
}


def gaps(ours, theirs):
    """The largest difference of estimates, in their errors, and the range of the errors' ratio."""
    ratio = ours["se"].to_numpy() / theirs["se"].to_numpy()
    gap = np.abs(ours["estimate"].to_numpy() - theirs["estimate"]) / theirs["se"]
    return f"within {gap.max():.4f} se, errors {ratio.min():.3f} to {ratio.max():.3f} times theirs"


def compare(data, call, model, folder):
    rscript(HERE / "formulas.R", folder, data, call)
    frame = pd.read_csv(folder / "data.csv")
    fit = model.fit(frame)
    if (folder / "link.csv").exists():
        link, curve = (pd.read_csv(folder / name) for name in ("link.csv", "curve.csv"))
        name, predicted = fit.terms[-1], fit.predict(kind="link")
        of_term = gaps(fit.term(name, frame), curve)
        return f"{fit.status}; link {gaps(predicted, link)}; {name} {of_term}"
    theirs = pd.read_csv(folder / "fixed.csv")
    nll = f"nll {fit.nll:.4f}, {fit.nll - theirs['nll'][0]:+.5f} from theirs"
    return f"{fit.status}; {nll}; {gaps(fit.table()[: len(theirs)], theirs)}"


if __name__ == "__main__":
    for name, case in CASES.items():
        if not sys.argv[1:] or any(word in name for word in sys.argv[1:]):
            with tempfile.TemporaryDirectory() as folder:
                print(f"{name}: {compare(*case, Path(folder))}", flush=True)
