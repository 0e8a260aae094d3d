"""What an assessment starts from, and which of those values it estimates."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hmjax.core.arrays import Floats, Named
from hmjax.core.parameters.declaring import Parameters, fixed, free
from hmjax.core.parameters.layout import Layout
from hmjax.errors import InputError, choice, listed
from hmjax.fisheries.assessment.likelihood import by_fleet
from hmjax.fisheries.assessment.species import Species
from hmjax.fisheries.assessment.steps import OPTIONAL, STEPS
from hmjax.fisheries.assessment.tables import Fleets

_FIRST_YEARS = 3
_LARGE_FIRST_CATCH = 0.2
"""First catches above this share of the largest catch mean that the stock was already fished."""
_SELECTIVITY = ("peak", "width", "fall", "plateau")
_RETENTION = ("retention_50", "retention_slope", "most_retained", "discard_mortality")
OF_A_FLEET = {
    "fishery": {key: f"fishery_{key}" for key in _SELECTIVITY} | {key: key for key in _RETENTION},
    "survey": {key: f"survey_{key}" for key in _SELECTIVITY},
}
"""By kind: the settings that a fleet can have of its own, and the field of `Species` for each."""
_CURVES = (
    ("fishery_peak", "fishery_width", ("fishery", "discarded")),
    ("survey_peak", "survey_width", ("survey",)),
    ("retention_50", None, ("fishery", "discarded")),
)
"""The setting that places each curve, any that sets its width, and the lengths that it acts on."""

OwnSettings = Mapping[str, Mapping[str, Any]]
"""By fleet's name: its settings from `OF_A_FLEET`, and under `fixed` those not to estimate."""


def starting_values(
    species: Species, fleets: Fleets, own: OwnSettings, data: Named
) -> dict[str, Floats]:
    """`Species.values`, with a value for each fleet where a kind has several."""
    if strays := [name for name in own if name not in (*fleets.fishery, *fleets.survey)]:
        raise InputError(
            f"fleets has settings for {listed(strays)}, and the tables have only "
            f"{listed([*fleets.fishery, *fleets.survey])}."
        )
    values: dict[str, Any] = species.values()
    for kind, fields in OF_A_FLEET.items():
        each = [
            _of_fleet(species, fields, name, own.get(name, {})) for name in getattr(fleets, kind)
        ]
        for field in fields.values():
            values[field] = np.squeeze([getattr(one, field) for one in each])
        if (is_domed := values[f"{kind}_fall"] > 0).any():
            values[f"{kind}_is_domed"] = is_domed * 1.0
            values[f"{kind}_fall"] = np.where(is_domed, values[f"{kind}_fall"], 1.0)
    if "discarded" in data or "log_discards" in data:
        has_amounts = np.any(data.get("discards_weight", [0]), -1)
        values["does_discard"] = np.asarray((_is_sampled(data, "discarded") | has_amounts) * 1.0)
    return values


def before_the_first_year(
    initial_f: float | None, species: Species, catches: Floats
) -> dict[str, Any]:
    """The values that describe a fished equilibrium before the first year, or none if unfished.

    If `initial_f` is None, it starts at half the females' natural mortality where the first catches
    are large, and is 0 otherwise.
    """
    if initial_f is None:
        initial_f = species.natural_mortality[0] / 2 * starts_fished(catches)
    if not initial_f:
        return {}
    first = np.atleast_2d(catches)[:, :_FIRST_YEARS].mean(1)
    if not first.any():
        raise InputError(
            "The first years have no catch, so the stock was unfished. Leave out initial_f."
        )
    return {
        "initial_f": np.array(initial_f),
        "initial_shares": first / first.sum(),
        "first_catch": first.sum(),
    }


def within_the_lengths(data: Named, declared: Parameters) -> dict[str, Floats]:
    """New starts for each estimated curve of selectivity or retention that misses its fish.

    Such a curve is flat over the lengths that were seen, so the search could not move it.
    """
    p, layout = data["species"], Layout(declared)
    moves = layout.elements.split(layout.moves)
    better = {}
    for place, width, kinds in _CURVES:
        counts = sum(by_fleet(data[kind], 3).sum((2, 3)) for kind in kinds if kind in data)
        if place not in moves or not np.any(counts):
            continue
        shares = np.cumsum(counts, 1) / np.maximum(np.sum(counts, 1, keepdims=True), 1e-300)
        short, median, long = (p["middles"][(shares >= q).argmax(1)] for q in (0.05, 0.5, 0.999))
        misses = (p[place] < short) | (p[place] > 1.5 * long)
        misses = misses & moves[place] & np.any(counts, 1)
        better[place] = np.where(misses, median, p[place]).reshape(np.shape(p[place]))
        if width in moves:
            reach = np.maximum(median - short, np.diff(p["middles"]).min()) ** 2
            widths = np.where(misses & moves[width], reach, p[width])
            better[width] = widths.reshape(np.shape(p[width]))
    return better


def starts_fished(catches: Floats) -> bool:
    """Whether the first years' catches are too large for the start of a fishery."""
    total = np.atleast_2d(catches).sum(0)
    return bool(total[:_FIRST_YEARS].mean() > _LARGE_FIRST_CATCH * total.max())


def _of_fleet(
    species: Species, fields: Mapping[str, str], name: str, own: Mapping[str, Any]
) -> Species:
    """The species with one fleet's `own` settings in place of the common ones."""
    try:
        for key in own.get("fixed", ()):
            choice("setting to fix", key, fields)
        changes = {choice("setting", key, fields): own[key] for key in own if key != "fixed"}
        return replace(species, **changes)
    except InputError as error:
        raise InputError(f"The fleet {name!r}: {error}") from None


def _is_sampled(data: Named, kind: str) -> Any:
    """Whether each fleet has lengths of this kind."""
    return data[kind].any((-3, -2, -1)) if kind in data else np.False_


def estimated(
    data: Named,
    has_index: bool,
    held: frozenset[str] = frozenset(),
    fleets: Fleets | None = None,
    own: OwnSettings | None = None,
    deviations: Floats | None = None,
) -> Parameters:
    """Declare the parameters to estimate, in the coordinates of `steps.natural`.

    The names in `held` keep their starts. So does what the data could not tell, such as the
    selectivity of a fleet with no lengths, or the difference between the sexes if no fish is sexed.
    """
    p, names = data["species"], fleets or Fleets()
    is_free: dict[str, Any] = {name: has_index or "beta" not in name for name in STEPS}
    is_free |= {name: p[f"{name}_sd"] > 0 for name in ("natural_mortality", "steepness")}
    is_free["initial_f"] = "initial_f" in p
    for kind in OF_A_FLEET:
        is_free[f"{kind}_peak"] = is_free[f"{kind}_width"] = _is_sampled(data, kind)
        is_free[f"{kind}_fall"] = _is_sampled(data, kind) & (p.get(f"{kind}_is_domed", 0) > 0)
    # Amounts alone tell the size at which fish are kept, but not the shape of the curve.
    is_free["retention_50"] = np.asarray(p.get("does_discard", 0) > 0)
    is_free["retention_slope"] = is_free["most_retained"] = _is_sampled(data, "discarded")
    for kind, fields in OF_A_FLEET.items():
        for key in (key for key, field in fields.items() if field in is_free):
            lists = [(own or {}).get(name, {}).get("fixed", ()) for name in getattr(names, kind)]
            is_free[fields[key]] = is_free[fields[key]] & np.squeeze(
                [key not in one for one in lists]
            )

    declared: dict[str, Any] = {}
    for name in (name for name in STEPS | OPTIONAL if name not in held and np.any(is_free[name])):
        if np.ndim(is_free[name]):
            groups = [k if moves else None for k, moves in enumerate(is_free[name])]
            declared[name] = free(np.zeros(len(groups)), groups=groups)
        elif name == "natural_mortality" or not (np.ndim(p[name]) and _has_sexes(data)):
            declared[name] = np.zeros(())  # one step moves both sexes
        else:
            declared[name] = np.zeros(2)
    years = data["catch"].shape[-1]
    return declared | {"deviations": np.zeros(years) if deviations is None else fixed(deviations)}


def _has_sexes(data: Named) -> bool:
    """Whether any sample of landed lengths, survey lengths or ages tells females from males."""
    sizes = {kind: data[kind].sum((-3, -1)) for kind in ("fishery", "survey")}
    sizes["ages"] = data["ages"].sum((0, 2, 3))
    return any((size * (1 - data[f"{kind}_unsexed"])).any() for kind, size in sizes.items())
