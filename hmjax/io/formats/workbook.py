"""A sheet of a workbook as a grid."""

import io
import re
import zipfile
import zlib
from typing import Any

from hmjax.errors import InputError, listed
from hmjax.io.formats.grid import Grid, choices
from hmjax.io.formats.numbers import Cell
from hmjax.io.formats.source import MOST_BYTES, Source

MOST_CELLS = 20_000_000

_ZIP, _OLD = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]{1,3})(\d{1,7})"[^>]*(?<!/)>')


def is_workbook(source: Source) -> bool:
    return source.contents.startswith((_ZIP, _OLD))


def sheet_grids(source: Source, sheet: str | int | None) -> dict[str, Grid]:
    """The sheet with this name or number, counted from 1; or else all that are not hidden."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        if source.contents.startswith(_ZIP):
            _check_size(source)
        book = CalamineWorkbook.from_filelike(io.BytesIO(source.contents))
        sheets = [s for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet]
        names = [s.name for s in sheets if s.visible == SheetVisibleEnum.Visible]
        if sheet is not None or not names:
            names = [_named(source, [s.name for s in sheets], str(sheet or ""))]
        opened = (book.get_sheet_by_name(name, load_merged_cells=False) for name in names)
        return {name: _grid(source, name, one) for name, one in zip(names, opened, strict=True)}
    except (CalamineError, zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
        raise InputError(
            f"{source.name} cannot be opened as a workbook ({error}). "
            "Save it again as xlsx, with no password, or as CSV."
        ) from None


def best_grid(
    source: Source,
    grids: dict[str, Grid],
    wanted: str | int | None,
    shares: dict[str, float],
    kind: str,
) -> Grid:
    """The one `wanted`, by its name or number; or else the only one with all the columns."""
    if wanted is not None:
        return grids[_named(source, [*grids], str(wanted))]
    if len(rivals := [name for name, share in shares.items() if share >= 1]) > 1:
        raise InputError(
            f"{source.name}: the {kind} {listed(rivals)} could each serve. Choose with "
            f"{choices('sheet', rivals)}."
        )
    return grids[max(shares, key=shares.__getitem__)]


def _named(source: Source, names: list[str], wanted: str) -> str:
    alike = [name for name in names if name.strip().casefold() == wanted.strip().casefold()]
    numbered = [name for number, name in enumerate(names, 1) if str(number) == wanted]
    if not (alike or numbered):
        raise InputError(
            f"{source.name} has no sheet {wanted!r}. Choose from {listed(names)} with --sheet."
        )
    return (alike or numbered)[0]


def _check_size(source: Source) -> None:
    """A small file can unpack to a huge one, and a sheet is held whole, out to its last cell."""
    with zipfile.ZipFile(io.BytesIO(source.contents)) as archive:
        if sum(part.file_size for part in archive.infolist()) > 5 * MOST_BYTES:
            raise InputError(
                f"{source.name} unpacks to over {5 * MOST_BYTES // 10**6} MB, the limit. Split it."
            )
        for part in filter(re.compile(r"xl/worksheets/[^/]+\.xml").fullmatch, archive.namelist()):
            letters, rows = {b"A"}, 0
            for cell in _FILLED_CELL.finditer(archive.read(part)):
                letters.add(cell[1])
                rows = max(rows, int(cell[2]))
            last = max(letters, key=lambda name: (len(name), name))
            if rows * sum((c - 64) * 26**k for k, c in enumerate(last[::-1])) > MOST_CELLS:
                raise InputError(
                    f"{source.name}: a sheet reaches to {last.decode()}{rows}, over the limit of "
                    f"{MOST_CELLS:,} cells. Delete any stray cells, or split it."
                )


def _grid(source: Source, name: str, sheet: Any) -> Grid:
    grid = Grid(f"{source.name}, sheet {name!r}", [], [])
    for line, row in enumerate(sheet.to_python(skip_empty_area=False), 1):
        cells: list[Cell] = [float(c) if type(c) in (int, float) else str(c).strip() for c in row]
        if any(cell != "" for cell in cells):
            grid.lines.append(line)
            grid.rows.append(cells)
    return grid
