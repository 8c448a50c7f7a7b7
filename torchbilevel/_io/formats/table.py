"""A 2-D table of numbers in a text file, as spreadsheets, ImageJ, MATLAB, NumPy and pandas write it."""

import codecs
import csv
import re
from pathlib import Path

import numpy as np

from torchbilevel._core.errors import FileFormatError

EXTENSIONS = (".csv", ".tsv", ".txt", ".dat")
# A kernel of a thousand entries a side, at full precision.
_LARGEST_FILE = 2**25
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
# A spreadsheet's errors, such as #DIV/0! and #N/A, only look like comments.
_COMMENT = re.compile(r"\s*(%|//|#(?![A-Z/0]+[!?]|N/?[AV]\b))")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")

Row = tuple[int, list[str]]


def read(path: Path) -> np.ndarray:
    """Titles and comments above the numbers are skipped, and so are a header and a column that number them."""
    with open(path, "rb") as file:
        content = file.read(_LARGEST_FILE + 1)
    try:
        if len(content) > _LARGEST_FILE:
            raise FileFormatError(f"a table may have at most {_LARGEST_FILE // 2**20} MB")
        return _numbers(_without_labels(_rows(_text(content))))
    except (FileFormatError, csv.Error) as error:
        raise FileFormatError(f"{path}: {error}") from None


def _text(content: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    # Digits are the same in every code page, and the rest is only skipped.
    return content.decode(encoding, "replace").replace("\N{MINUS SIGN}", "-").rstrip("\x1a\0")


def _rows(text: str) -> list[Row]:
    lines = [(number, line) for number, line in enumerate(text.splitlines(), 1) if line.strip()]
    lines = [(number, line) for number, line in lines if not _COMMENT.match(line)]
    # The last line with a digit, because titles come first and may hold anything.
    last = next((line for _, line in reversed(lines) if re.search(r"\d", line)), "")
    spaced = all(map(_NUMBER.fullmatch, last.split())) and len(last.split()) > 1 and "\t" not in last
    delimiter = None if spaced else next((mark for mark in ";\t|," if mark in last), None)
    rows = []
    for number, line in lines:
        cells = (
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            if delimiter
            else line.split()
        )
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append((number, cells))
    return rows


def _counts_up(cells: list[str]) -> bool:
    return len(cells) > 2 and cells in ([str(i + first) for i in range(len(cells))] for first in (0, 1))


def _without_labels(rows: list[Row]) -> list[Row]:
    def is_title(cells: list[str]) -> bool:
        return 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) <= len(cells) - 1

    start = next((i for i, (_, cells) in enumerate(rows) if not is_title(cells)), len(rows))
    rows = rows[start:]
    if len(rows) > 1 and _counts_up([cell for cell in rows[0][1] if cell]):
        rows = rows[1:]
    while rows and all(len(cells) > 1 for _, cells in rows):
        column = [cells[0] for _, cells in rows]
        if not _counts_up(column) and any(map(_NUMBER.fullmatch, column)):
            break
        rows = [(number, cells[1:]) for number, cells in rows]
    return rows


def _numbers(rows: list[Row]) -> np.ndarray:
    if not rows:
        raise FileFormatError("it holds no table of numbers")
    for number, cells in rows:
        if (bad := next((cell for cell in cells if not _NUMBER.fullmatch(cell)), None)) is not None:
            raise FileFormatError(f"line {number}: {bad[:40]!r} is not a number")
        if len(cells) != len(rows[0][1]):
            raise FileFormatError(
                f"line {number} has {len(cells)} numbers, and line {rows[0][0]} has {len(rows[0][1])}"
            )
    commas = [(number, cell) for number, cells in rows for cell in cells if "," in cell]
    points = any("." in cell for _, cells in rows for cell in cells)
    if commas and (points or all(_THOUSANDS.fullmatch(cell) for _, cell in commas)):
        number, cell = commas[0]
        raise FileFormatError(
            f"line {number}: the comma in {cell!r} may mark decimals or thousands; "
            "save the table with decimal points and no separators of thousands"
        )
    table = np.array([[float(cell.replace(",", ".")) for cell in cells] for _, cells in rows])
    if not np.isfinite(table).all():
        raise FileFormatError("it holds a number that is too large")
    return table
