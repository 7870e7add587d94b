"""Picking a channel and applying its jump, without a gather or a scatter.

Each channel's jump is packed into a few 32-bit words. A chain of compares and selects on the
running sums of the propensities picks the words, and shifts unpack them.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsim.engine.program import Evaluate, Program
from jaxsim.model.expression import ONE, Expr

_LARGEST_PACKED = 1000


class _Field(NamedTuple):
    """Some bits of a word: a signed number of `unit`s to add to a species."""

    species: int
    unit: Expr
    word: int
    offset: int
    width: int


def _packing(program: Program) -> tuple[list[_Field], list[list[int]]]:
    """The fields, and for each word its value under each channel."""
    columns: dict[tuple[int, Expr], dict[int, int]] = {}
    for j, jump in enumerate(program.jumps):
        for species, step in jump:
            small = step.op == "number" and abs(step.value) <= _LARGEST_PACKED
            unit, multiple = (ONE, round(step.value)) if small else (step, 1)
            columns.setdefault((species, unit), {})[j] = multiple
    fields: list[_Field] = []
    words: list[list[int]] = []
    offset = 32
    for (species, unit), entries in sorted(columns.items(), key=lambda item: item[0][0]):
        width = 1 + max(map(abs, entries.values())).bit_length()
        if offset + width > 32:
            words.append([0] * len(program.jumps))
            offset = 0
        fields.append(_Field(species, unit, len(words) - 1, offset, width))
        for j, multiple in entries.items():
            words[-1][j] |= (multiple % 2**width) << offset
        offset += width
    return fields, words


def pick(program: Program, sums: Sequence[Any], uniform: Any) -> list[Any]:
    """The packed jump of the first channel whose running sum exceeds `uniform` of the total.

    As `uniform` is strictly between 0 and 1, that is never a channel of propensity zero.
    """
    words = _packing(program)[1]
    target = uniform * sums[-1] if sums else 0.0
    reached = [target < running for running in sums[:-1]]
    picked = []
    for values in words:
        signed = np.array(values, np.uint32).view(np.int32)
        word = jnp.int32(signed[-1])
        for j in reversed(range(len(reached))):
            if signed[j] != signed[j + 1]:
                word = jnp.where(reached[j], signed[j], word)
        picked.append(word)
    return picked


def apply(
    program: Program, value: Evaluate, x: Sequence[Any], words: Sequence[Any]
) -> tuple[Any, ...]:
    """The counts after a packed jump. Words of zero change nothing."""
    counts = list(x)
    for species, unit, word, offset, width in _packing(program)[0]:
        multiple = (words[word] << np.int32(32 - offset - width)) >> np.int32(32 - width)
        step = multiple.astype(np.float64)
        counts[species] = counts[species] + (step if unit is ONE else step * value(unit))
    return tuple(counts)
