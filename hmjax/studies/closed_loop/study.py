"""The closed loop as a study: of a user's stock, or of the simulated example."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from hmjax import defaults
from hmjax.advice.msy import msy
from hmjax.advice.recommended.basis import Basis
from hmjax.advice.results import Advice
from hmjax.advice.settings import LONG_TERM, OUTLOOK, TEST
from hmjax.errors import InputError, choice, options_of, whole_number
from hmjax.io.biology import read_biology
from hmjax.io.example import biology_example, recruitment_example
from hmjax.io.recruitment import stock_of
from hmjax.outlook.posterior import FEWEST_YEARS
from hmjax.studies.closed_loop.loop import ManagedBy
from hmjax.studies.closed_loop.manager import EVERY_RULE, FINDING, FIXED, RULES, Manager
from hmjax.studies.closed_loop.result import ClosedLoop
from hmjax.studies.closed_loop.world import WORLDS, DriftingWorld, Truth, World, draw_truth
from hmjax.studies.design import Study


@dataclass(frozen=True)
class LoopOptions:
    """The options in the table `[fit]` of the built-in study."""

    window: int = defaults.MSY_RECENT_YEARS


def closed_loop(
    advice: Advice,
    runs: int = defaults.CLOSED_LOOP_REPLICATES,
    *,
    worlds: Iterable[Mapping[str, Any]] | None = None,
    window: int = defaults.MSY_RECENT_YEARS,
    rules: Iterable[str] = RULES,
    **running: Any,
) -> ClosedLoop:
    """Simulate the management of a stock, to see whether it would pay to follow regimes.

    Each simulated year, a manager sees past recruits and SSB with error, and sets F by a rule.
    "fixed" fits the stock-recruit curves once, before the first year. The others fit them each
    year: "window" to the latest years, "long-term" to all years, "finding" with a new level after
    any shift that the change-point test finds, and "outlook" at the level that it expects. Each
    replicate's true curve is one that the stock's data allow, and all rules meet the same
    replicates.

    Args:
        advice: The result of `msy` for the stock.
        runs: The number of replicates in each world.
        worlds: The truths to try, each a dict of any attributes of
            :class:`~hmjax.studies.closed_loop.world.World`, and any `drift`: the standard deviation
            of slow drift, over that of the errors. By default there are four, in which
            productivity is steady, has autocorrelated errors, falls for good, and rises for good.
        window: The number of years that the rule "window" fits.
        rules: The rules to compare. "fixed" is always among them, as the yardstick.
        **running: The keyword arguments of `Study.run`, such as `seed`, `out` and `workers`.

    Returns:
        A :class:`~hmjax.studies.closed_loop.result.ClosedLoop`, whose `table()` has each rule's
        yield and risk in each world.

    Raises:
        InputError: If the data give no Blim, and none was given to `msy`.

    Example:
        Two replicates of ten years show the form of the result. An answer needs hundreds.

        >>> import hmjax
        >>> stock = hmjax.example("recruitment")  # simulated, like the biology
        >>> biology = hmjax.read_biology(hmjax.example("biology"), plus_group=True)
        >>> advice = hmjax.msy(stock, biology, [], lag=0, replicates=200)
        >>> halved = {"world": "halved", "ratio": 0.5, "shift_after": 2, "years": 10}
        >>> result = hmjax.closed_loop(advice, 2, worlds=[halved])
        >>> result.table()[["rule", "over_fixed"]].round(1)
              rule  over_fixed
        0    fixed         1.0
        1   window         1.1
        2  finding         1.0
    """
    if not isinstance(advice, Advice):
        raise InputError("closed_loop takes the result of hmjax.msy.")
    chosen = WORLDS if worlds is None else [_world_of(given) for given in worlds]
    study = loop_study("closed-loop", advice.basis, dict(enumerate(chosen, 1)), window, rules)
    return study.run(runs, **running)


def _world_of(given: Mapping[str, Any]) -> World:
    if not isinstance(given, Mapping):
        names = ", ".join(field.name for field in fields(World))
        raise InputError(f"worlds must be a list of dicts, with any of {names}.")
    name = ", ".join(f"{key} {value}" for key, value in given.items()) or "steady"
    return options_of(DriftingWorld if "drift" in given else World, {"world": name, **given})


def example_study(name: str, worlds: Mapping[int, World], options: LoopOptions) -> Study:
    """A built-in study, on the stock of `hmjax msy --example` at its level since its shift."""
    biology = read_biology(biology_example(), plus_group=True)
    advice = msy(stock_of(recruitment_example(), lag=0), biology, [], assume=TEST)
    rules = RULES if name == "closed-loop" else (LONG_TERM, FINDING, OUTLOOK)
    return loop_study(name, advice.basis, worlds, options.window, rules)


def loop_study(
    name: str, basis: Basis, worlds: Mapping[int, World], window: int, rules: Iterable[str]
) -> Study:
    """A study whose scenarios are the `worlds`, by number, and whose models are the `rules`."""
    whole_number("window", window, FEWEST_YEARS, 1000)
    if np.isnan(basis.blim):
        raise InputError("The closed loop needs Blim, and the data give none. Pass --blim.")

    def simulate(scenario: Mapping[str, Any], random: np.random.Generator) -> tuple[Truth, Any]:
        return draw_truth(basis, worlds[scenario["scenario"]], random), {}

    manager = Manager(basis, window)
    names = [choice("rule", rule, {one: one for one in EVERY_RULE}) for rule in (FIXED, *rules)]
    models = {rule: ManagedBy(basis, manager, rule) for rule in names}
    settings = [{"scenario": number, **asdict(world)} for number, world in worlds.items()]
    track = ["yield", "ssb_over_blim", "f", *["found"] * (FINDING in names)]
    study = Study(simulate, models, settings, track=track, select=None, name=name)
    study.result_type, study.trials_a_chunk = ClosedLoop, 100
    return study
