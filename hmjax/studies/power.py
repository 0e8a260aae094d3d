"""The chance of detecting a shift in a fitted stock, by its size and the years since."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from hmjax import defaults
from hmjax.errors import InputError, real_number, whole_number
from hmjax.fisheries.recruitment.fit import RecruitmentFit
from hmjax.fisheries.recruitment.model import Recruitment
from hmjax.markov.rows import padded_width, stacked
from hmjax.studies.design import Study
from hmjax.studies.regime_method import RegimeMethod
from hmjax.studies.results import StudyResult

_LEVEL = 0.05
_RESAMPLES = 200


class Power(StudyResult):
    """The result of `power`. `table` has the answer."""

    def table(self) -> pd.DataFrame:
        """By `size` and `years`: `power`, and its Monte Carlo error, the threshold's included.

        A shift is detected if two regimes gain more likelihood over one than they do in 95% of the
        series with no shift. A fit that is no proper maximum detects nothing.
        """
        fits = self.fits
        nll = fits.assign(nll=fits["nll"].where(fits["usable"]))
        nll = nll.pivot(index=["scenario", "replicate"], columns="model", values="nll")
        gains = (nll["1"] - nll["2"]).fillna(0).clip(lower=0).unstack()
        draws = np.random.default_rng(0).integers(len(self), size=(_RESAMPLES, len(self)))
        draws, rows = np.vstack([np.arange(len(self)), draws]), []
        for years, own in self.scenarios.groupby("years"):
            by_size = gains.loc[own.index].set_axis(own["size"])
            threshold = np.quantile(by_size.loc[1].to_numpy()[draws], 1 - _LEVEL, 1, keepdims=True)
            for size, gain in by_size.drop(1).iterrows():
                shares = (gain.to_numpy()[draws] > threshold).mean(1)
                rows.append((size, years, shares[0], shares[1:].std(ddof=1)))
        table = pd.DataFrame(rows, columns=["size", "years", "power", "power_mc"])
        return table.sort_values(["size", "years"], ignore_index=True)

    def _parts(self) -> list[object]:
        return [self.table()]


def power(
    fit: RecruitmentFit,
    sizes: Iterable[float] = defaults.POWER_SIZES,
    years: Iterable[int] = defaults.POWER_YEARS,
    replicates: int = defaults.POWER_REPLICATES,
    **running: Any,
) -> Power:
    """How often the test would detect that recruitment was multiplied by a size, so many years on.

    A series is the fit's present spell, simulated again, and then the new years, whose SSB is drawn
    from that spell's. `running` is as for `Study.run`.
    """
    if not (isinstance(fit, RecruitmentFit) and fit.stocks == [None] and fit.status.is_maximum):
        raise InputError("A power analysis needs one stock's recruitment fit, at a maximum.")
    factors = {
        real_number("A shift's size", size, 1e-6, 1e6) for size in np.ravel([*sizes]).tolist()
    }
    later = sorted({whole_number("The years since a shift", n, 1, 200) for n in years})
    if not (factors - {1} and later):
        raise InputError("Give some years, and a size other than 1: 0.5 is a halving.")
    whole_number("replicates", replicates, 40, 10**6)
    assert isinstance(fit.model, Recruitment)
    path, models = fit.path.to_numpy(), {str(k): fit.model.with_regimes(k) for k in (1, 2)}
    spell = np.arange(np.flatnonzero(path != path[-1]).max(initial=-1) + 1, len(path))
    seen = spell[fit.rows["observed"][0, spell] > 0]
    if len(seen) + later[0] < (least := models["2"].n_parameters + 2):
        raise InputError(
            f"The present regime has {len(seen)} years, and a test needs {least} in all. Ask about "
            f"{least - len(seen)} years or more."
        )
    emission, p, width = (
        fit.model.emission,
        fit.working.estimates,
        padded_width(len(spell) + later[-1]),
    )

    def simulate(scenario: Mapping[str, Any], random: np.random.Generator) -> tuple[Any, Any]:
        columns, year = np.append(spell, random.choice(seen, width - len(spell))), np.arange(width)
        length = len(spell) + scenario["years"]
        rows = {name: a[:, columns] if a.ndim > 1 else a for name, a in fit.rows.items()}
        rows |= {"observed": rows["observed"] * (year < length), "length": np.array([length])}
        drawn = emission.draw(p, rows, np.full((1, width), path[-1] - 1), [random])["log_recruits"]
        shift = np.log(scenario["size"]) * (year >= len(spell)) * rows["observed"]
        return rows | {"log_recruits": drawn + shift}, {}

    methods = {name: RegimeMethod(m, m.bootstrap_starts, stacked) for name, m in models.items()}
    study = Study(
        simulate, methods, {"size": sorted(factors | {1.0}), "years": later}, name="power"
    )
    study.result_type, study.trials_a_chunk = Power, 4000
    return study.run(replicates, **running)
