"""The sparse Jacobian of cells of a `Sheet`, by the chain rule on whole blocks."""

import functools
from typing import NamedTuple

import numpy as np

from jaxsim.limit import ragged
from jaxsim.limit.derivative import along
from jaxsim.limit.sheet import NOTHING, UNIT, Rows, Sheet, Sums
from jaxsim.model.expression import ONE, Expr, name, rewrite

_OTHER = 2  # a slope that is neither `NOTHING` nor `UNIT`


class Slopes(NamedTuple):
    """The derivatives that are not always zero, in order of their rows and then their columns."""

    rows: np.ndarray
    columns: np.ndarray  # by the sheet's moving names
    cells: np.ndarray


def differentiate(sheet: Sheet, roots: np.ndarray) -> Slopes:
    """Add to the sheet the derivatives of these cells. At a kink they are taken from above."""
    n = len(sheet.moving)
    # For each cell, a span of `columns` and `cells`.
    starts, counts = np.zeros((2, sheet.size), np.intp)
    columns, cells = np.arange(n), np.full(n, UNIT)
    starts[sheet.moving], counts[sheet.moving] = columns, 1

    def of(operands: np.ndarray) -> Slopes:
        rows, places = ragged.spans(starts[operands], counts[operands])
        return Slopes(rows, columns[places], cells[places])

    for block in list(sheet.blocks):
        if isinstance(block, Sums):
            new = _of_sums(sheet, block, of(block.terms))
        elif block.operands:
            new = _of_rows(sheet, block, of(np.concatenate(list(block.operands.values()))))
        else:
            continue
        own, kept = slice(block.first, block.first + block.size), new.cells != NOTHING
        counts[own] = np.bincount(new.rows[kept], minlength=block.size)
        starts[own] = len(cells) + ragged.firsts(counts[own])
        columns, cells = np.append(columns, new.columns[kept]), np.append(cells, new.cells[kept])
    return of(roots)


def _of_sums(sheet: Sheet, block: Sums, inner: Slopes) -> Slopes:
    rows = np.repeat(np.arange(block.size), block.counts)[inner.rows]
    pairs, which = ragged.distinct(rows, inner.columns)
    return Slopes(rows[pairs], inner.columns[pairs], sheet.sums(inner.cells, which, len(pairs)))


def _of_rows(sheet: Sheet, block: Rows, inner: Slopes) -> Slopes:
    """`inner` has the slopes of the first operand's rows, then of the second's, and so on."""
    if not len(inner.rows):
        return inner
    keys, (operand, rows) = tuple(block.operands), np.divmod(inner.rows, block.size)
    pairs, which = ragged.distinct(rows, inner.columns)
    given = np.full((len(keys), len(pairs)), NOTHING)
    given[operand, which] = inner.cells
    rows, cells, states = rows[pairs], np.empty(len(pairs), np.intp), np.minimum(given, _OTHER)
    examples, patterns = ragged.distinct(*states)
    for pattern, example in enumerate(examples):
        own = np.flatnonzero(patterns == pattern)
        state = tuple(states[:, example].tolist())
        slope, factors = _rule(block.form, keys, state)
        used, back = np.unique(rows[own], return_inverse=True)
        values = {key: column[used] for key, column in block.operands.items()}
        values["$"] = block.first + used
        operands = {f"d{keys[k]}": given[k, own] for k in np.flatnonzero(state)}
        for key, factor in factors.items():
            operands[key] = sheet.rows(factor, values, len(used))[back]
        cells[own] = sheet.rows(slope, operands, len(own))
    return Slopes(rows, inner.columns[pairs], cells)


@functools.lru_cache(maxsize=1024)
def _rule(
    form: Expr, keys: tuple[str, ...], state: tuple[int, ...]
) -> tuple[Expr, dict[str, Expr]]:
    """The slope of a form, in terms of those of its operands (`d$0`) and of some named factors.

    The factors are the same for every column. They read the operands, and the form's value as `$`.
    """
    pairs = (pair for pair in zip(keys, state, strict=True) if pair[1] != NOTHING)
    speeds = {key: ONE if own == UNIT else name(f"d{key}") for key, own in pairs}
    moving, factors = {f"d{key}" for key in speeds}, dict[Expr, str]()

    def apart(node: Expr) -> Expr | None:
        if node.names and moving.isdisjoint(node.names):
            return name(factors.setdefault(node, f"factor {len(factors)}"))
        return None

    slope = rewrite(rewrite(along(form, speeds), {form: name("$")}.get), apart)
    return slope, {key: factor for factor, key in factors.items()}
