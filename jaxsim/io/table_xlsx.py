"""The cells of an xlsx workbook."""

import io
import warnings
import zipfile
from typing import Any

from jaxsim.errors import InputError, shorten, unknown
from jaxsim.io.table_numbers import Cell, as_cell
from jaxsim.model import limits

_MAX_CELLS = 5_000_000
Rows = list[tuple[int, list[Cell]]]


def sheets(data: bytes, wanted: str | None) -> dict[str, Rows]:
    """The numbered rows of the wanted sheet, or of every visible one."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            return _sheets(data, wanted)
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever zipfile and the XML parser raise
        raise InputError(
            f"cannot read this as an xlsx workbook ({shorten(error)}); save it as xlsx or CSV"
        ) from None


def _sheets(data: bytes, wanted: str | None) -> dict[str, Rows]:
    from openpyxl import load_workbook

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(member.file_size for member in archive.infolist())
    limits.within("bytes in the unpacked workbook", size, 5 * limits.FILE_BYTES)
    values, formulas = (
        load_workbook(io.BytesIO(data), read_only=True, data_only=only) for only in (True, False)
    )
    names = [sheet.title for sheet in values.worksheets if sheet.sheet_state == "visible"]
    if wanted is not None:
        titles = [sheet.title for sheet in values.worksheets]
        names = [name for name in titles if name.strip().casefold() == str(wanted).casefold()]
        if not names:
            raise unknown("sheet", wanted, titles)
    return {name: _rows(values[name], formulas[name]) for name in names}


def _rows(values: Any, formulas: Any) -> Rows:
    for sheet in values, formulas:
        sheet.reset_dimensions()  # some programs write a wrong size, which would cut the table
    rows, size = [], 0
    for number, pair in enumerate(zip(values.rows, formulas.rows, strict=True), 1):
        size += len(pair[0]) + 1
        if size > _MAX_CELLS:
            raise InputError(f"sheet {values.title!r} has over {_MAX_CELLS:,} cells; reduce it")
        rows.append((number, [_cell(*cells) for cells in zip(*pair, strict=True)]))
    return rows


def _cell(value: Any, formula: Any) -> Cell:
    if value.value is None and formula.data_type == "f" and value.data_type not in ("s", "str"):
        return "=formula, never calculated"  # refused if its column is used, and not taken as empty
    return as_cell(value.value)
