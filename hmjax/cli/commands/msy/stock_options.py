"""With `--by`: each stock's own options, and where its biology is."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from math import isfinite
from pathlib import Path
from typing import Any

from typer import Context

from hmjax.cli.commands.msy.inputs import Given
from hmjax.cli.options import usage_message
from hmjax.cli.remedies import of_a_side_file
from hmjax.errors import InputError, listed
from hmjax.io.biology_tables import has_column
from hmjax.io.tables.files import Opening, read_table
from hmjax.io.tables.names import same_name

_OF_THE_WHOLE_RUN = {"file", "example", "lag", "years", "by", "stock_options", "where", "sheet"}
_OF_THE_WHOLE_RUN |= {
    "device",
    "decimal",
    "year",
    "ssb",
    "recruits",
    "zeros",
    "keep_assumed",
    "salmon",
    "json",
    "out",
    "title",
}
_FILES = ("biology", "growth")
"""These are found beside the table."""
_REAL = ("X", "SSB", "F")
"""How the help names an option that takes one real number."""
_FLAGS = dict.fromkeys(["yes", "true", "1"], True) | dict.fromkeys(["no", "false", "0"], False)


def options_by_stock(context: Context, stocks: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Each stock's own options, from the table of `--stock-options`.

    A blank cell leaves an option as it was given on the command line.
    """
    found: dict[str, dict[str, Any]] = {name: {} for name in stocks}
    if (file := context.params["stock_options"]) is None:
        return found
    by = context.params["by"]
    with of_a_side_file():
        table = read_table(file, Opening(), partial(_score, by), header_rows=1)
    of_names = table.named(by, "by")
    names = table.labels(of_names)
    if repeated := [name for name in dict.fromkeys(names) if name and names.count(name) > 1]:
        raise InputError(f"{table.source} has more than one row for {listed(repeated)}.")
    if not found.keys() & set(names):
        raise InputError(f"{table.source} names none of the stocks, which are {listed(found)}.")
    strays = [name for name in names if name and name not in found]
    if strays and (without_row := [name for name in found if name not in names]):
        raise InputError(
            f"{table.source} has rows for {listed(strays)}, which the data lack, and none for "
            f"{listed(without_row)}. Correct any misspelt name, or give each stock a row."
        )

    every: list[Any] = context.command.params
    known = {one.name: one for one in every if one.name not in _OF_THE_WHOLE_RUN}
    for column, title in enumerate(table.names):
        cells = table.labels(column)
        if column == of_names or not (title or any(cells)):
            continue
        key = title.strip().lstrip("-").lower().replace("-", "_").replace(" ", "_")
        if key not in known:
            raise InputError(
                f"{table.source}: {title!r} is not an option that can differ by stock. Name a "
                "column as its option is named, such as f-ages or blim."
            )
        numbers = table.numbers(column)[:, 0] if known[key].metavar in _REAL else None
        for row, (stock, text) in enumerate(zip(names, cells, strict=True)):
            if stock not in found or not text:
                continue
            if key in _FILES:
                text = str(Path(file).parent / text)
            elif numbers is not None and isfinite(numbers[row]):  # it knows decimal commas
                text = repr(float(numbers[row]))
            found[stock][key] = _converted(context, known[key], text, table.at(row, column))
    return found


def _score(by: str, names: Sequence[str]) -> float:
    return float(any(same_name(by, name) for name in names))


def _converted(context: Context, option: Any, text: str, place: str) -> Any:
    """A cell's value, as if it had been typed after its option. `place` begins a refusal."""
    if option.is_flag:
        if text.lower() not in _FLAGS:
            raise InputError(f"{place} {text!r}. Write yes or no.")
        return _FLAGS[text.lower()]
    typed = [f"{option.opts[0]}={one}" for one in (text.split() if option.multiple else [text])]
    try:
        return context.command.make_context(context.info_name, typed).params[option.name]
    except Exception as error:
        if (message := usage_message(error)) is None:
            raise
        raise InputError(f"{place} {text!r}. {message}") from None


def with_own_biology(given: Given, own: Mapping[str, Any], stock: str) -> Given:
    """One stock's options. No stock gets a biology that is not marked as its own."""
    options, place = {**given, **own}, given["biology"]
    if "biology" in own or place is None:
        return options
    if not Path(place).is_dir():
        opening = Opening(sheet=options["biology_sheet"], decimal=options["biology_decimal"])
        if has_column(place, opening, given["by"]):
            return options
        raise InputError(
            f"{place} has no column {given['by']!r}, so it cannot give each stock its own biology. "
            "Add one, or give a folder with an entry named after each stock."
        )
    entries = [one for one in sorted(Path(place).iterdir()) if stock in (one.name, one.stem)]
    if len(entries) != 1:
        raise InputError(f"{place} must hold one file or folder named {stock!r}, with its biology.")
    return options | {"biology": str(entries[0])}
