"""From the instructions as they were written to those that run."""

import numpy as np

from jaxsim.limit.tape.interpreter import OPERATIONS

WIDTH = 6  # an instruction, and whether it is pure
LABEL = -1  # the operation of a place to jump to, whose target is its number
_JUMPS = [OPERATIONS[op] for op in ("unless", "again", "call")]


def linked(written: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """The code of a `Program`. `depths` has, by slot, the loop in which it changes."""
    code, pure = written.T[:-1].copy(), written[:, -1] != 0
    maker = np.full(len(depths), -1, np.int32)  # of the slots that hold pure results
    maker[code[1, pure]] = np.flatnonzero(pure)
    kept, uses = _needed(code, pure, maker)
    _fuse(code, kept, np.where(uses == 1, maker, -1), depths)
    return _placed(code.compress(kept, axis=1))


def _needed(code: np.ndarray, pure: np.ndarray, maker: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which instructions have an effect or a result that is used, and the uses of each slot."""
    op, target, a, b, c = code
    read = a, b, c[pure | (op == OPERATIONS["update"])]
    uses = np.bincount(np.concatenate(read), minlength=len(maker))
    kept, dead = np.ones(len(op), bool), np.flatnonzero(pure & (uses[target * pure] == 0))
    while len(dead):
        kept[dead] = False
        freed, counts = np.unique(code[2:, dead], return_counts=True)
        uses[freed] -= counts
        dead = maker[freed[uses[freed] == 0]]
        dead = dead[dead >= 0]
    return kept, uses


def _fuse(code: np.ndarray, kept: np.ndarray, sole: np.ndarray, depths: np.ndarray) -> None:
    """Make each product that is only added a part of its sum. It is still rounded twice.

    `sole` is the instruction that makes each slot, if that is pure and the slot has one use.
    """
    op, target, a, b, c = code
    for term, rest in (b, a), (a, b):
        sums = np.flatnonzero(kept & (op == OPERATIONS["add"]))
        makers = sole[term[sums]]
        own = (makers >= 0) & (op[makers] == OPERATIONS["multiply"])
        own &= depths[term[sums]] == depths[target[sums]]
        sums, makers = sums[own], makers[own]
        op[sums], c[sums], kept[makers] = OPERATIONS["multiply_add"], rest[sums], False
        a[sums], b[sums] = a[makers], b[makers]


def _placed(code: np.ndarray) -> np.ndarray:
    """Without its labels, and with the jumps aimed at where those stood."""
    op, target, _, _, c = code
    labels, jumps = np.flatnonzero(op == LABEL), np.flatnonzero(np.isin(op, _JUMPS))
    places = np.zeros(len(labels), np.int32)
    places[target[labels]] = labels - np.arange(len(labels))
    target[jumps] = places[target[jumps]]
    back = jumps[op[jumps] == OPERATIONS["again"]]
    c[back] = back - np.searchsorted(labels, back) - target[back]
    return np.ascontiguousarray(code.compress(op != LABEL, axis=1).T)
