"""Cells to numbers, under either decimal mark."""

import math
import numbers
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from jaxsim.errors import shorten

Cell = str | float

MISSING = {"", "na", "n/a", "n.a.", "#n/a", "#nv", "nan", "null", "none", "-", "--", "–", "—", "."}
_MARKS = (".", ",")
# The minus sign, and the full-width forms of East Asian keyboards.
_ASCII = {ord("−"): ord("-")} | {code + 0xFEE0: code for code in range(0x21, 0x7F)}


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}(?P<gap>[{other} '’])[0-9]{{3}}(?:(?P=gap)[0-9]{{3}})*"
    return re.compile(
        rf"(?P<sign>[+-]?)(?=[{mark}]?[0-9])(?P<whole>{grouped}|[0-9]*)"
        rf"(?:[{mark}](?P<part>[0-9]*))?(?P<power>[eE][+-]?[0-9]+)? ?(?P<percent>%?)"
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


class CellError(ValueError):
    def __init__(self, index: int, cell: Cell, problem: str) -> None:
        super().__init__(f"{shorten(cell, 40)!r} {problem}")
        self.index = index


def as_cell(value: object) -> Cell:
    """A value from a workbook or a DataFrame. Dates and truth values are not numbers."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        with suppress(OverflowError):
            if math.isfinite(value):
                return float(value)
    return "" if value is None else str(value)


def _readings(cell: Cell) -> dict[str, float]:
    """The cell's value under each decimal mark that gives it one."""
    if not isinstance(cell, str):
        return dict.fromkeys(_MARKS, cell)
    if cell.casefold() in MISSING:
        return dict.fromkeys(_MARKS, math.nan)
    found = {}
    for mark, pattern in _PATTERNS.items():
        if match := pattern.fullmatch(cell.translate(_ASCII)):
            whole = re.sub("[^0-9]", "", match["whole"])
            value = float(f"{match['sign']}0{whole}.{match['part'] or 0}{match['power'] or ''}")
            if math.isfinite(value):
                found[mark] = value / 100 if match["percent"] else value
    return found


def is_number_or_missing(cell: Cell) -> bool:
    return bool(_readings(cell))


def read(cells: Sequence[Cell], decimal: str | None, semicolons: bool) -> np.ndarray:
    """The cells as numbers, NaN where missing.

    A cell such as 0,81 settles the mark for all. Failing that, 1.234 has a decimal point unless
    the file has semicolons, and 1,234 is refused.
    """
    known = {cell: _readings(cell) for cell in set(cells)}
    reason = f"the decimal mark was given as {decimal!r}"
    for index, cell in enumerate(cells):
        readings = known[cell]
        if not readings:
            raise CellError(index, cell, "is not a number; correct it, or leave the cell empty")
        if decimal is None and len(readings) == 1:
            (decimal,) = readings
            reason = f"{shorten(cell, 40)!r} above it has the decimal mark {decimal!r}"
        if decimal and decimal not in readings:
            raise CellError(index, cell, f"cannot be read, as {reason}; use one mark throughout")
    for index, cell in enumerate(() if decimal else cells):
        point, comma = (known[cell][mark] for mark in _MARKS)
        if abs(point - comma) > 0 and (semicolons or "," in str(cell)):
            problem = f"may be {point:g} or {comma:g}; give the mark with --decimal (decimal=)"
            raise CellError(index, cell, problem)
    return np.array([known[cell][decimal or "."] for cell in cells], float)
