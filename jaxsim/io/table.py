"""Tables as laboratories save them: delimited text, xlsx, or columns in memory."""

import csv
import io
import itertools
import os
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxsim.errors import InputError, shorten
from jaxsim.io import table_numbers
from jaxsim.io.table_numbers import Cell, CellError
from jaxsim.io.table_xlsx import sheets
from jaxsim.io.text import decode, read_bytes

Row = tuple[int, list[Cell]]  # its number as the user's editor shows it, and its cells
IsHeader = Callable[[Sequence[str]], bool]

_DELIMITERS = ("\t", ";", ",", "|", " ")
_TITLE_ROWS = 200  # searched for the header
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200c\u200d\u200e\u200f\u2060\ufeff\u00ad"))
_NO_HEADER = (
    "found no header row; it needs a 'time' or an 'outcome' column beside the others, "
    "and --column HEADER=time (columns=) renames one"
)


@dataclass(frozen=True)
class Table:
    """The rows below a header, each as wide as it. A cell is a number or trimmed text."""

    name: str
    header: list[str]
    rows: list[Row]
    decimal: str | None = None  # the decimal mark, if the user has said
    semicolons: bool = False

    def error(
        self, problem: object, row: int | None = None, column: int | None = None
    ) -> Exception:
        """An error at a place; `row` indexes `rows`."""
        place = [] if row is None else [f"row {self.rows[row][0]}"]
        if column is not None:
            heading = self.header[column]
            place.append(f"column {column + 1}" + (f" ({shorten(heading)!r})" if heading else ""))
        return InputError(": ".join(filter(None, [self.name, ", ".join(place), str(problem)])))

    def text(self, column: int) -> list[str]:
        return [_as_text(cells[column]) for _, cells in self.rows]

    def numbers(self, columns: Sequence[int]) -> dict[int, np.ndarray]:
        """These columns, with NaN for missing cells. They share one decimal mark."""
        cells = [cells[column] for _, cells in self.rows for column in columns]
        try:
            values = table_numbers.read(cells, self.decimal, self.semicolons)
        except CellError as error:
            row, column = divmod(error.index, len(columns))
            raise self.error(error, row, columns[column]) from None
        return dict(zip(columns, values.reshape(len(self.rows), len(columns)).T, strict=True))


def read_table(
    source: Any,
    is_header: IsHeader,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Table:
    """The table in a file, a DataFrame or a dict of columns.

    Its header is the first row that `is_header` accepts; a title above it is passed over.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark must be '.' or ',', not {shorten(decimal)!r}")
    is_file = isinstance(source, str | os.PathLike)
    name, delimiter = Path(source).name if is_file else "data", ""
    data = read_bytes(source) if is_file else b""
    try:
        if not is_file:
            rows = _from_columns(source)
        elif data.startswith(_OLD_EXCEL):
            raise InputError("this is an old or encrypted Excel file; save it as xlsx or CSV")
        elif data.startswith(b"PK\x03\x04"):
            rows = _from_workbook(data, sheet, is_header)
        else:
            rows, delimiter = _from_text(_decoded(data, encoding), is_header)
        header, body = _split(rows, is_header)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    table = Table(name, header, body, decimal, delimiter == ";")
    for k, (_, cells) in enumerate(body):
        if len(cells) > len(header):
            raise table.error(
                f"it has {len(cells)} cells, but the header has {len(header)}; name every column, "
                "and quote numbers that hold a comma",
                k,
            )
        cells += [""] * (len(header) - len(cells))
    return table


def is_workbook(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and read_bytes(source).startswith(b"PK\x03\x04")


def _decoded(data: bytes, encoding: str | None) -> str:
    """Text that is not Unicode is taken as Windows' Western code page.

    A wrong guess does no harm here: digits are the same in every code page, and a garbled name
    matches nothing in the model, which is reported.
    """
    try:
        return decode(data, encoding=encoding)
    except InputError:
        if encoding:
            raise
    try:
        return decode(data, encoding="cp1252")
    except InputError:
        return decode(data, encoding="latin-1")  # it has the five bytes that cp1252 lacks


def _as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def _tidy(rows: Iterable[tuple[int, Iterable[Cell]]]) -> Iterator[Row]:
    """Trim cells, and drop empty rows, comments and empty cells at the end of a row."""
    for number, raw in rows:
        cells = [
            " ".join(unicodedata.normalize("NFC", cell.translate(_INVISIBLE)).split())
            if isinstance(cell, str)
            else cell
            for cell in raw
        ]
        while cells and cells[-1] == "":
            cells.pop()
        if cells and _as_text(cells[0]).partition(" ")[0] != "#":
            yield number, cells


def _header_index(rows: Iterable[Row], is_header: IsHeader) -> int | None:
    for k, (_, cells) in enumerate(itertools.islice(rows, _TITLE_ROWS)):
        texts = [_as_text(cell) for cell in cells]
        if sum(map(bool, texts)) > 1 and is_header(texts):
            return k
    return None


def _split(rows: list[Row], is_header: IsHeader) -> tuple[list[str], list[Row]]:
    at = _header_index(rows, is_header)
    if at is None:
        raise InputError(_NO_HEADER if rows else "it is empty; give a header and rows of data")
    for number, cells in rows[:at]:
        if len(cells) > 1 and all(map(table_numbers.is_number_or_missing, cells)):
            raise InputError(
                f"row {number}: numbers stand above the header in row {rows[at][0]}; "
                "move them below it, or delete them"
            )
    header = rows[at][1]
    body = [row for row in rows[at + 1 :] if row[1] != header]  # as in files joined end to end
    if not body:
        raise InputError("there are no rows below the header; add the data")
    return [_as_text(cell) for cell in header], body


def _records(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            # An unclosed quote takes in the rest of the file as one cell.
            if cells and cells[-1].endswith("\n\0"):
                raise csv.Error
            if cells != ["\0"]:
                yield number, list(cells)
            number = reader.line_num + 1
    except csv.Error:
        raise InputError(f"row {number}: a quote is never closed; close or remove it") from None


def _from_text(text: str, is_header: IsHeader) -> tuple[list[Row], str]:
    """The delimiter is the first under which there is a header."""
    text += "\n\0"
    problem = None
    for delimiter in _DELIMITERS:
        try:
            at = _header_index(_tidy(_records(text, delimiter)), is_header)
        except InputError as error:
            problem, at = problem or error, None
        if at is not None and not (problem and delimiter == " "):
            return list(_tidy(_records(text, delimiter))), delimiter
    if problem:
        raise problem
    return list(_tidy(_records(text, ","))), ","


def _from_workbook(data: bytes, sheet: str | None, is_header: IsHeader) -> list[Row]:
    found = {name: list(_tidy(rows)) for name, rows in sheets(data, sheet).items()}
    tables = [name for name, rows in found.items() if _header_index(rows, is_header) is not None]
    if len(tables) > 1:
        listed = ", ".join(map(repr, tables[:8]))
        raise InputError(f"the sheets {listed} all hold data; choose one with --sheet (sheet=)")
    if not tables:
        raise InputError(_NO_HEADER)
    return found[tables[0]]


def _from_columns(source: Any) -> list[Row]:
    import pandas

    try:
        if not isinstance(source, pandas.DataFrame | dict):
            raise TypeError
        frame = pandas.DataFrame(source)
    except (TypeError, ValueError):
        raise InputError(
            "give a file's name, a DataFrame, or a dict of columns that are all of one length"
        ) from None
    if any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    cells = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    rows = [list(map(str, frame.columns)), *(map(table_numbers.as_cell, row) for row in cells)]
    return list(_tidy(enumerate(rows)))
