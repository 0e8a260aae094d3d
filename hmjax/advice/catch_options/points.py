"""The reference points of a catch table: the user's, and for the rest those of `msy`."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hmjax.advice.catch_options.assessed import Assessed
from hmjax.advice.catch_options.settings import B_POINTS, F_POINTS, ForecastSettings
from hmjax.advice.methods.points import Outcome
from hmjax.advice.msy import msy
from hmjax.advice.population.per_recruit import points_of_life
from hmjax.errors import InputError
from hmjax.outlook.posterior import FEWEST_YEARS

_OTHER_UNIT = 50.0
_PROXY_SPR = 0.4
_FAR_UNDER = 0.7
_BLIM_OF_UNFISHED = 0.2


class ReferencePoints(NamedTuple):
    values: dict[str, float]
    """By the names of `F_POINTS` and `B_POINTS`. NaN where there is none."""
    words: str
    warnings: list[str]
    caveat: str = ""
    """For the headline."""


def reference_points(stock: Assessed, how: ForecastSettings) -> ReferencePoints:
    given, limits = how.given(F_POINTS + B_POINTS), how.given(B_POINTS)
    low, high = stock.ssb.min(), stock.ssb.max()
    for name, value in limits.items():
        if value and not low / _OTHER_UNIT < value < high * _OTHER_UNIT:
            raise InputError(
                f"{name} is {value:,.6g}, and SSB has run from {low:,.4g} to {high:,.4g}. Give it "
                "in the unit of numbers times weights."
            )
    values, warnings = dict.fromkeys(F_POINTS + B_POINTS, np.nan), []
    said = [f"Given: {', '.join(given)}."] * bool(given)
    if (own := stock.by_length) is not None and not {"fmsy", "blim"} <= given.keys():
        in_fbar = stock.last_f_at_age @ stock.in_fbar(stock.last_f_at_age) / own.last_f
        given = {"fmsy": float(own.fmsy * in_fbar), "blim": _BLIM_OF_UNFISHED * own.b0} | given
        said.append(
            f"By default FMSY is the assessment's own, and Blim is {_BLIM_OF_UNFISHED:.0%} of its "
            "unfished SSB."
        )
    if {"fmsy", "blim"} <= given.keys():
        values["bpa"] = given.get("bpa", given["blim"] * np.exp(1.645 * how.ssb_sd))
        return ReferencePoints(values | {"btrigger": values["bpa"]} | given, " ".join(said), [])
    if np.isfinite(stock.stock.recruits).sum() < FEWEST_YEARS:
        raise InputError(f"Reference points need {FEWEST_YEARS} years. Give --fmsy and --blim.")

    options = {"replicates": how.replicates, "seed": how.seed, "bpa_sd": how.ssb_sd, **limits}
    advice = msy(stock.stock, stock.biology, [], **options)  # type: ignore[arg-type]
    basis, caveat = advice.basis, ""
    said.append(f"{'The rest' if given else 'The points'} are estimated as by hmjax msy.")
    if np.isnan(basis.blim):
        pairs = basis.every_pair
        blim = pairs.ssb[pairs.recruits >= np.median(pairs.recruits)].min()
        basis = replace(basis, how=replace(basis.how, blim=min(blim, limits.get("bpa", blim))))
        warnings.append(
            "Recruitment rises over all the SSB seen, so Blim is taken to be the lowest SSB that "
            "has given a median year class. Set it with --blim."
        )
    values |= {"blim": basis.blim, "bpa": basis.bpa, "btrigger": basis.bpa}
    if "fmsy" not in given:
        found = replace(advice, given_basis=basis).recommendation
        values |= {name: found[name] for name in ("f_lower", "f_upper", "fpa")}
        values["btrigger"], values["fmsy"] = np.fmax(found["btrigger"], 0), found["f_advised"]
        warnings += [text for text in found.warnings if "BMSY" not in text]  # which we do not use
        if np.isfinite(ends := found.points.loc["fmsy", ["lower", "upper"]]).all():
            said.append("The 90% limits of FMSY are {:.2g} to {:.2g}.".format(*ends))
        if found.status != Outcome.OK:
            proxy = points_of_life(basis.life.mean(), _PROXY_SPR)["fspr"]
            is_lost = found.status == Outcome.CANNOT_REPLACE
            values["fmsy"] = 0.0 if is_lost else np.fmin(proxy, values["fpa"])
            values["btrigger"] = values["btrigger"] or basis.bpa
            stand_in = "The target is F = 0." if is_lost else "F40% stands in, capped at any Fpa."
            warnings.insert(0, f"There is no FMSY. {found.status.remedy} {stand_in}")
        elif found["f_advised"] < found["fmsy"]:
            capped = f"FMSY is capped at Fpa, for 5% risk; uncapped it is {found['fmsy']:.3g}."
            if found["f_advised"] < _FAR_UNDER * found["fmsy"]:
                caveat = (
                    f"That rests on Blim, whose 5% risk caps F at {found['f_advised']:.2g} where "
                    f"FMSY is {found['fmsy']:.2g}."
                )
            said.append(capped)
    values = {name: value if np.isfinite(value) else np.nan for name, value in values.items()}
    return ReferencePoints(values | given, " ".join(said), warnings, caveat)
