"""Tables of numbers, as spreadsheets and people save them."""

import csv
import math
import re
from collections.abc import Sequence
from pathlib import Path

from torchsar.core.errors import InputError
from torchsar.io.decoding.text import decoded

_SPACES = re.compile(r"\s+")
_METRES = {
    **{"m": 1.0, "metre": 1.0, "km": 1e3, "kilometre": 1e3, "dm": 0.1, "cm": 0.01, "centimetre": 0.01},
    **{"mm": 1e-3, "millimetre": 1e-3, "um": 1e-6, "μm": 1e-6},
    **{"ft": 0.3048, "feet": 0.3048, "foot": 0.3048, "in": 0.0254, "inch": 0.0254, "inches": 0.0254, "yd": 0.9144},
}
_SYNONYMS = {"east": "x", "north": "y", "source": "from", "src": "from", "target": "to", "dst": "to", "w": "weight"}
_NO_PLACE = re.compile(r"id|index|no|row|col(umn)?")
_NO_LENGTH = re.compile(r"px|pix|pixel|index|idx|sample|cell|bin|deg|degree|°|rad")
_PLAIN = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE | re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,'’ _])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?", re.ASCII)
_GEOGRAPHIC = re.compile(r"lat(itude)?|lon(g|gitude)?|easting|northing")
_SUMMARY = re.compile(
    r"((grand|sub)[ -]?)?(total(s|e|es)?|totaal|sum(me|ma|a)?|som(me|ma|a)?|gesamt\w*|average|avg|mean|median|"
    r"moyenne|media|mittelwert|итого|合计|合計)( g[ée]n[ée]ral)?\W*",
    re.IGNORECASE,
)


def read_table(path: Path, names: Sequence[str], required: int, indices: int = 0) -> list[list[float]]:
    """The rows of a CSV file, with the columns `names`, of which the first `required` must be there.

    Columns are found by a header line if there is one, else by position. Commas, semicolons, tabs or spaces separate
    them. Numbers may have a decimal comma, and their digits in groups. The first `indices` columns are whole numbers;
    with none, all are lengths, and come back in metres.
    """
    text = _text(path)
    lines = [(number, line) for number, line in enumerate(text.splitlines(), 1) if _has_content(line)]
    for_all = next(iter(re.findall(r"^\W*units?\s*[:=]\s*(\w+)\W*$", text, re.IGNORECASE | re.MULTILINE)), "")
    separator = _separator([line for _, line in lines])
    rows = [(number, _cells(line, separator)) for number, line in lines]
    first = next((index for index, (_, cells) in enumerate(rows) if _count_numbers(cells) >= required), len(rows))
    if first == len(rows):
        raise InputError(
            f"{path}: the table is empty or lacks a column; it needs rows of {', '.join(names[:required])}"
        )

    titles = [
        cells for _, cells in rows[:first] if not _count_numbers(cells) and len(list(filter(None, cells))) >= required
    ]
    named = [cells for cells in titles if set(names[:required]) <= set(_labels(cells))]
    header = (named or [cells for cells in titles if not _is_units_row(cells)] or [[]])[-1]
    labels = _labels(header)
    if named:
        if twice := next((name for name in names if labels.count(name) > 1), None):
            raise InputError(f"{path}: two of its columns are named {twice}")
        columns = [labels.index(name) for name in names if name in labels]
        first = 1 + next(index for index, (_, cells) in enumerate(rows) if cells is header)
    else:
        if any(map(_GEOGRAPHIC.fullmatch, labels)):
            raise InputError(
                f"{path}: its columns are geographic; give {', '.join(names[:required])} in the scene's frame"
            )
        columns = [index for index, cell in enumerate(rows[first][1]) if cell]
        is_numbered = rows[first][1] == ["", *map(str, range(len(columns)))]  # as pandas writes a table with no names
        if is_numbered or any(
            _NO_PLACE.fullmatch(_at(labels, column)) for column in columns if not indices or len(columns) > 2
        ):
            raise InputError(f"{path}: its header names other columns; name the ones to use ({', '.join(names)})")
        if len(columns) > len(names):
            raise InputError(
                f"{path}: line {rows[first][0]} has {len(columns)} columns; name the ones to use "
                f"({', '.join(names)}) in a header line"
            )
        # A faulty first row must not pass for a title.
        while first and (_count_numbers(rows[first - 1][1]) or _is_units_row(rows[first - 1][1])):
            first -= 1
    units_row = rows[first][1] if _is_units_row(rows[first][1]) else []
    units = [
        1.0 if indices else _metres_per_unit(str(path), _at(header, column), _at(units_row, column) or for_all)
        for column in columns
    ]
    entries = [
        (number, cells) for number, cells in rows[first:] if cells not in (header, units_row) and not _is_summary(cells)
    ]
    marks = {mark for _, cells in entries for column in columns if (mark := _decimal_mark(_at(cells, column)))}
    usual = set() if separator == ";" else {"."}  # with no other sign; semicolons go with decimal commas
    width = len(header) or max((len(columns), *(column + 1 for column in columns)))
    table = [_row(f"{path}: line {number}", cells, columns, width, marks, usual, indices) for number, cells in entries]
    if _ends_in_a_bare_total([cells for _, cells in entries], table):
        table.pop()
    return [[value * unit for value, unit in zip(row, units, strict=True)] for row in table]


def _labels(cells: Sequence[str]) -> list[str]:
    words = (re.split(r"[\s_(\[/]", cell.lower().lstrip("# "))[0] for cell in cells)
    return [_SYNONYMS.get(word, word) for word in words]


def _at(cells: Sequence[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def _unit(text: str) -> str:
    """Its last word, in the singular."""
    word = (re.findall(r"[^\W_]+|°", text.lower()) or [""])[-1]
    return word if word in _METRES else word.removesuffix("s").replace("meter", "metre")


def _is_units_row(cells: Sequence[str]) -> bool:
    """Whether it is one such as `cm,cm`, or `-,[m],[m]`."""
    words = [_unit(cell) for cell in cells]
    is_bare = all(len(re.findall(r"[^\W_]+", cell)) <= 1 for cell in cells) and not _count_numbers(cells)
    known = [word for word in words if word in _METRES or _NO_LENGTH.fullmatch(word)]
    has_dashes = not any(words) and any(cells)
    return is_bare and (bool(known) or has_dashes) and 2 * len(known) >= len(list(filter(None, words)))


def _metres_per_unit(where: str, title: str, stated: str) -> float:
    """Of a column such as `x (cm)` or `y_mm`, or with a unit `stated` below its title; 1 if there is none."""
    unit = _unit(stated) or (_unit(title) if len(re.findall(r"[^\W_]+|°", title)) > 1 else "")
    if unit not in _METRES and (_unit(stated) or _NO_LENGTH.fullmatch(unit)):
        raise InputError(f"{where}: the unit {unit!r} is no length that is known; give metres")
    return _METRES.get(unit, 1.0)


def _ends_in_a_bare_total(cells: Sequence[Sequence[str]], table: Sequence[Sequence[float]]) -> bool:
    """Whether the last row lacks the label that the others have, and holds their sums."""
    if len(table) < 3 or sum(map(bool, cells[-1])) >= min(sum(map(bool, each)) for each in cells[:-1]):
        return False
    return all(math.isclose(sum(column[:-1]), column[-1], abs_tol=1e-6) for column in zip(*table, strict=True))


def _text(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot read the table ({error.strerror})") from None
    if raw.startswith(b"PK\x03\x04") or "\0" in (text := decoded(raw)):
        raise InputError(f"{path}: not a text file; save the table as CSV in UTF-8")
    return text


def _has_content(line: str) -> bool:
    text = _SPACES.sub("", line)
    is_comment = text.startswith("#") and not re.match(r"#[\w/!?]+[,;\t]", line.strip())  # a header, or #N/A
    return bool(text.strip(',;"|')) and not is_comment and not text.lower().startswith("sep=")


def _separator(lines: Sequence[str]) -> str:
    """Whichever most lines have outside quotes. Commas come after the others, since they may be decimal."""
    bare = [re.sub(r'"[^"]*"', "", line.strip(" ")) for line in lines]
    return next((each for each in "\t;|," if 2 * sum(each in line for line in bare) > len(bare)), " ")


def _cells(line: str, separator: str) -> list[str]:
    cells = line.split() if separator == " " else next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [_SPACES.sub(" ", cell).strip() for cell in cells]


def _readings(cell: str) -> dict[str, float]:
    """What it may mean, by its decimal mark; that is empty if it shows none. `1,000` may be one or a thousand."""
    readings = {}
    if _PLAIN.fullmatch(cell):
        readings["," if "," in cell else "." if "." in cell else ""] = float(cell.replace(",", "."))
    if grouped := _GROUPED.fullmatch(cell):
        mark = grouped[2] or {",": ".", ".": ","}.get(grouped[1], "")
        readings[mark] = float(cell.replace(grouped[1], "").replace(",", "."))
    return {mark: value for mark, value in readings.items() if math.isfinite(value)}


def _decimal_mark(cell: str) -> str:
    return next(iter(readings)) if len(readings := _readings(cell)) == 1 else ""


def _count_numbers(cells: Sequence[str]) -> int:
    return sum(bool(_readings(cell)) for cell in cells)


def _is_summary(cells: Sequence[str]) -> bool:
    """Whether a row is a spreadsheet's total or mean, and no entry of the table."""
    return any(_SUMMARY.fullmatch(cell) for cell in cells)


def _row(
    where: str, cells: Sequence[str], columns: Sequence[int], width: int, marks: set[str], usual: set[str], indices: int
) -> list[float]:
    """`marks` are the decimal marks that the other numbers show; the `usual` one holds if they show none."""
    if any(cells[width:]):
        raise InputError(f"{where} has more cells than the header; with decimal commas, separate by semicolons")
    values: list[float] = []
    for index, column in enumerate(columns):
        cell, place = _at(cells, column), f"{where}, column {column + 1}"
        readings = {mark: value for mark, value in _readings(cell).items() if index >= indices or value.is_integer()}
        if not readings:
            raise InputError(f"{place}: {cell[:40]!r} is not a {'whole ' * (index < indices)}number")
        # Unless the table says so, a comma is no mark of thousands, and 1.000 is not the index 1.
        fitting = marks or (usual if "." in cell and index >= indices else set())
        if len(readings) > 1 and len(readings := {mark: readings[mark] for mark in fitting}) != 1:
            raise InputError(
                f"{place}: {cell!r} may have decimals or thousands; write numbers with no groups of digits"
            )
        values += readings.values()
    return values
