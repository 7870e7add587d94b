"""What the integrator carries from one stop to the next."""

from enum import IntEnum
from typing import Any, NamedTuple


class Status(IntEnum):
    OK = 0
    STALLED = 1  # no step is short enough
    DRAINED = 2  # a count at zero is still falling
    OUT_OF_STEPS = 3
    BAD_INTERVENTION = 4
    CASCADE = 5
    BAD_VALUES = 6  # the model does not allow them, so nothing was solved


class State(NamedTuple):
    """One solve in progress. After a failure it stays as it was at that moment."""

    t: Any
    y: Any  # counts, by species
    p: Any  # values, by path
    step: Any  # the next step, or 0 to choose it afresh
    steps_left: Any
    status: Any
    lost: Any  # by species: it is zero because it fell out of the range of floating point
    missed: Any  # by species: it was lost at a time when it would have grown
    # The rest serves interventions.
    firings: Any  # by intervention
    was_true: Any  # by trigger
    sides: Any  # by comparison
    last: Any  # the index of the latest intervention
    burst: Any  # trigger firings since `burst_start`
    burst_start: Any
