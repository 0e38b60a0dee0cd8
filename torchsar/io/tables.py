"""Tables of numbers, as spreadsheets and people save them."""

import codecs
import csv
import math
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from torchsar.core.errors import InputError

_SPACES = re.compile(r"[\s\u200b\ufeff]+")
_METRES = {"km": 1e3, "dm": 0.1, "cm": 0.01, "mm": 1e-3, "ft": 0.3048, "feet": 0.3048, "in": 0.0254, "inches": 0.0254}
_GEOGRAPHIC = re.compile(r"lat(itude)?|lon(g|gitude)?|easting|northing")
_SUMMARY = re.compile(
    r"((grand|sub)[ -]?)?(total(s|e|es)?|totaal|sum(me|ma|a)?|som(me|ma|a)?|gesamt\w*|average|avg|mean|median|"
    r"moyenne|media|mittelwert|итого|合计|合計)( g[ée]n[ée]ral)?\W*",
    re.IGNORECASE,
)


def read_table(path: Path, names: Sequence[str], required: int) -> list[list[float]]:
    """The rows of a CSV file, with the columns `names`, of which the first `required` must be there.

    Columns are found by a header line if there is one, else by position. Commas, semicolons, tabs or spaces separate
    them; with anything but commas, numbers may have a decimal comma. Lengths come back in metres.
    """
    lines = [(number, line) for number, line in enumerate(_text(path).splitlines(), 1) if _has_content(line)]
    separator = _separator([line for _, line in lines])
    rows = [(number, _cells(line, separator)) for number, line in lines]
    first = next((index for index, (_, cells) in enumerate(rows) if _count_numbers(cells) >= required), len(rows))
    if first == len(rows):
        raise InputError(
            f"{path}: the table is empty or lacks a column; it needs rows of {', '.join(names[:required])}"
        )

    titles = [cells for _, cells in rows[:first] if not _count_numbers(cells)]
    header = next((cells for cells in reversed(titles) if len(list(filter(None, cells))) >= required), [])
    labels = [re.split(r"[\s_(\[/]", cell.lower().lstrip("# "))[0] for cell in header]
    if all(name in labels for name in names[:required]):
        columns = [labels.index(name) for name in names if name in labels]
        first = 1 + next(index for index, (_, cells) in enumerate(rows) if cells is header)
    else:
        columns = [index for index, cell in enumerate(rows[first][1]) if cell]
        if len(columns) > len(names):
            raise InputError(
                f"{path}: line {rows[first][0]} has {len(columns)} columns; name the ones to use "
                f"({', '.join(names)}) in a header line"
            )
        # A faulty first row must not pass for a title.
        while first and _count_numbers(rows[first - 1][1]):
            first -= 1
    width = len(header) if header else math.inf
    if not set(names[:required]) <= set(labels) and any(map(_GEOGRAPHIC.fullmatch, labels)):
        raise InputError(f"{path}: its columns are geographic; give {', '.join(names[:required])} in the scene's frame")
    units = [_metres_per_unit(header[column]) if column < len(header) else 1.0 for column in columns]
    entries = [(number, cells) for number, cells in rows[first:] if cells != header and not _is_summary(cells)]
    table = [_row(f"{path}: line {number}", cells, columns, width) for number, cells in entries]
    if _ends_in_a_bare_total([cells for _, cells in entries], table):
        table.pop()
    return [[value * unit for value, unit in zip(row, units, strict=True)] for row in table]


def _metres_per_unit(title: str) -> float:
    """Of a column such as `x (cm)` or `y_mm`; 1 if it names no length."""
    words = re.findall(r"[^\W_]+", title.lower())
    return _METRES.get(words[-1], 1.0) if len(words) > 1 else 1.0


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
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32", "replace")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", "replace")
    if raw.startswith(b"PK\x03\x04") or b"\0" in raw:
        raise InputError(f"{path}: not a text file; save the table as CSV in UTF-8")
    # Only numbers matter, and they are the same in every code page.
    return raw.decode("utf-8-sig", "replace").rstrip("\x1a")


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


def _number(cell: str) -> float | None:
    try:
        value = float(unicodedata.normalize("NFKC", cell).replace("−", "-").replace(",", "."))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def _count_numbers(cells: Sequence[str]) -> int:
    return sum(_number(cell) is not None for cell in cells)


def _is_summary(cells: Sequence[str]) -> bool:
    """Whether a row is a spreadsheet's total or mean, and no entry of the table."""
    return any(_SUMMARY.fullmatch(cell) for cell in cells)


def _row(where: str, cells: Sequence[str], columns: Sequence[int], width: float) -> list[float]:
    if any(cells[int(min(width, len(cells))) :]):
        raise InputError(f"{where} has more cells than the header; with decimal commas, separate by semicolons")
    values = []
    for column in columns:
        cell = cells[column] if column < len(cells) else ""
        if (value := _number(cell)) is None:
            raise InputError(f"{where}, column {column + 1}: {cell[:40]!r} is not a number")
        values.append(value)
    return values
