"""Step sizes for diffrax: a relative error for each species, and a halt at each threshold."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from diffrax import RESULTS

from jaxsim.limit.rosenbrock import SMALLEST

_INSTANT = 1e-14  # a step this short, relative to the time elapsed, cannot be shortened
_FADING = 1e30 * SMALLEST  # a count that drops to zero from under this did so by underflow
_SHARP = 1e-13  # the relative precision of a crossing, in time or in the compared values


class Pace(NamedTuple):
    step: jax.Array  # the step that the error alone would allow
    steps_left: jax.Array
    crossed_by: jax.Array  # a time by which a threshold is known to be crossed, or infinity
    lost: jax.Array  # by species, as in State


class Controller(diffrax.AbstractStepSizeController):
    """Controls one stretch, from time 0 to `span`.

    `compared(y, args)` gives the left and right sides of the comparisons to watch, and `sides`
    the signs of their differences at the start. The stretch ends early, with `event_occurred`,
    just after a sign changes. No step is longer than `horizon(y, args)`.
    """

    tolerance: jax.Array
    span: jax.Array
    size: jax.Array  # the largest count at the start
    pace: Pace
    sides: jax.Array
    compared: Callable[[jax.Array, Any], tuple[jax.Array, jax.Array]]
    horizon: Callable[[jax.Array, Any], jax.Array]

    def wrap(self, direction: Any) -> "Controller":
        return self

    def init(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Any,
        dt0: Any,
        args: Any,
        func: Any,
        error_order: Any,
    ) -> Any:
        return t0 + jnp.minimum(self.pace.step, self.horizon(y0, args)), self.pace

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Any,
    ) -> Any:
        y1, pace, h = y1_candidate, controller_state, t1 - t0
        # There is no absolute tolerance, except for the step in which a species first appears.
        floor = jnp.where(y0 == 0, 1e-20 * self.size, 0.0) + SMALLEST
        error = jnp.max(y_error / (jnp.maximum(y0, y1) + floor)) / self.tolerance
        error = jnp.where(jnp.isfinite(error) & jnp.all(jnp.isfinite(y1)), error, jnp.inf)

        # Relative accuracy is out of reach at a kink and where a count hits zero in finite time.
        # The shortest step passes those, provided that it moves nothing far.
        shortest = _INSTANT * t0 + 1e-300
        is_shortest = h <= 2 * shortest
        slight = jnp.max(jnp.abs(y1 - y0)) <= self.tolerance * jnp.maximum(self.size, jnp.max(y0))
        accurate = (error <= 1) | (is_shortest & slight)
        step = h * jnp.clip(0.9 * error ** (-1 / error_order), 0.1, 10.0)
        cut_short = (error <= 0.5) & (h < 0.99 * pace.step)
        step = jnp.maximum(jnp.where(cut_short, jnp.maximum(step, pace.step), step), shortest)

        keep, found, crossed_by, allowed = accurate, jnp.array(False), pace.crossed_by, step
        if self.sides.size:
            crossed, sharp = self._crossing(y0, y1, args)
            resolution = _SHARP * self.span
            found = accurate & crossed & (sharp | (h <= 2 * resolution))
            keep = found | (accurate & ~crossed)
            passed = keep & (t1 >= crossed_by)
            crossed_by = jnp.where(accurate & crossed, t1, jnp.where(passed, jnp.inf, crossed_by))
            bisection = jnp.maximum((crossed_by - jnp.where(keep, t1, t0)) / 2, resolution)
            horizon = self.horizon(jnp.where(keep, y1, y0), args)
            allowed = jnp.minimum(step, jnp.minimum(bisection, horizon))

        result = RESULTS.where(found, RESULTS.event_occurred, RESULTS.successful)
        result = RESULTS.where(is_shortest & ~accurate, RESULTS.dt_min_reached, result)
        result = RESULTS.where(pace.steps_left <= 0, RESULTS.max_steps_reached, result)
        start = jnp.where(keep, t1, t0)
        lost = (y1 == 0) & (pace.lost | ((y0 > 0) & (y0 < _FADING)))
        pace = Pace(step, pace.steps_left - 1, crossed_by, jnp.where(keep, lost, pace.lost))
        return keep, start, start + allowed, False, pace, result

    def _crossing(self, y0: jax.Array, y1: jax.Array, args: Any) -> tuple[jax.Array, jax.Array]:
        """Whether a sign has changed, and whether by too little for a shorter step to show."""
        left, right = self.compared(y1, args)
        changed = side(left, right) != self.sides
        moved = jnp.abs((left - right) - jnp.subtract(*self.compared(y0, args)))
        sharp = moved <= _SHARP * (jnp.abs(left) + jnp.abs(right))
        return jnp.any(changed), jnp.all(sharp | ~changed)


UNORDERED = 2.0  # the side of a comparison with NaN


def side(left: jax.Array, right: jax.Array) -> jax.Array:
    """-1, 0 or 1 as `left` is below, at or above `right`."""
    return jnp.select([left < right, left == right, left > right], [-1.0, 0.0, 1.0], UNORDERED)
