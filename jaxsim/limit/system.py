"""Everything about a model that the integrator compiles, and its evaluation in JAX."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxsim.limit.drift import Drift, drift_of
from jaxsim.model.expression import (
    COMPARISONS,
    TIME,
    ZERO,
    Expr,
    evaluator,
    name,
    nodes,
    substitute,
)
from jaxsim.model.model import Model
from jaxsim.model.parts import Intervention

_SMALL_MODEL = 8  # species, up to which the Jacobian is written out entry by entry


@dataclass(frozen=True)
class System:
    """The structure of an initial value problem. It holds no numbers, so it is a cache key.

    The state is `y`, the counts, and `p`, the values at `paths`. `rates` and `jacobian` allow
    both a trailing axis of sets.
    """

    drift: Drift
    observables: tuple[Expr, ...] = ()
    interventions: tuple[Intervention, ...] = ()
    requirements: tuple[Expr, ...] = ()  # those that an intervention could break

    @functools.cached_property
    def paths(self) -> tuple[str, ...]:
        exprs = [*self.drift.rates, *self.observables, *self.requirements]
        for i in self.interventions:
            exprs += filter(None, (i.at, i.every, i.until, i.when))
            exprs += (part for target, new in i.assignments for part in (name(target), new))
        used = frozenset().union(*(expr.names for expr in exprs))
        return tuple(sorted(used - {*self.drift.species, TIME}))

    @functools.cached_property
    def timed(self) -> tuple[Intervention, ...]:
        return tuple(i for i in self.interventions if i.when is None)

    @functools.cached_property
    def conditions(self) -> tuple[Expr, ...]:
        return tuple(i.when for i in self.interventions if i.when is not None)

    @functools.cached_property
    def comparisons(self) -> tuple[Expr, ...]:
        """The comparisons in triggers that can change as the counts do."""
        species = frozenset(self.drift.species)
        return tuple(
            n for n in nodes(*self.conditions) if n.op in COMPARISONS and n.names & species
        )

    def at(self, y: jax.Array, p: jax.Array, **more: Any) -> Callable[[Expr], Any]:
        values = {species: y[i] for i, species in enumerate(self.drift.species)}
        return evaluator(values | {path: p[i] for i, path in enumerate(self.paths)} | more, jnp)

    def rates(self, y: jax.Array, p: jax.Array) -> jax.Array:
        return _rows(map(self.at(y, p), self.drift.rates), y)

    def jacobian(self, y: jax.Array, p: jax.Array) -> jax.Array:
        value, n, slopes = self.at(y, p), len(y), self.drift.slopes
        if n <= _SMALL_MODEL:
            cells = (slopes.get((i, j), ZERO) for i in range(n) for j in range(n))
            matrix = _rows(map(value, cells), y).reshape(n, *y.shape)
        elif not slopes:
            matrix = jnp.zeros((n, *y.shape))
        else:
            rows, columns = map(jnp.array, zip(*slopes, strict=True))
            entries = _rows(map(value, slopes.values()), y)
            matrix = jnp.zeros((n, *y.shape)).at[rows, columns].set(entries)
        # The slope of a root is infinite at zero. The error estimate covers for leaving it out.
        return jnp.where(jnp.isfinite(matrix), matrix, 0.0)

    def own_slopes(self, y: jax.Array, p: jax.Array) -> jax.Array:
        """The diagonal of the Jacobian."""
        diagonal = (self.drift.slopes.get((i, i), ZERO) for i in range(len(y)))
        return vector(map(self.at(y, p), diagonal))

    def fastest_rate(self, y: jax.Array, p: jax.Array) -> jax.Array:
        """The largest finite entry of the Jacobian, in magnitude."""
        slopes = jnp.abs(vector(map(self.at(y, p), self.drift.slopes.values())))
        return jnp.max(slopes, initial=0, where=jnp.isfinite(slopes))

    def compared(self, y: jax.Array, p: jax.Array, time: Any) -> tuple[jax.Array, jax.Array]:
        value = self.at(y, p, time=time)
        left, right = (vector(value(test.args[k]) for test in self.comparisons) for k in (0, 1))
        return left, right


def _rows(items: Iterable[Any], y: jax.Array) -> jax.Array:
    return jnp.stack([jnp.broadcast_to(item, y.shape[1:]) for item in items])


def vector(items: Iterable[Any], dtype: Any = float) -> jax.Array:
    return jnp.array(list(items), dtype)


@functools.lru_cache(maxsize=64)
def system_of(model: Model) -> System:
    def tied(expr: Any) -> Any:
        return expr and substitute(expr, model.followers)

    interventions = tuple(
        replace(
            i,
            assignments=tuple((target, tied(new)) for target, new in i.assignments),
            **{key: tied(getattr(i, key)) for key in ("at", "every", "until", "when")},
        )
        for i in model.interventions
    )
    requirements = (tied(requirement.condition) for requirement in model.requirements)
    return System(
        drift_of(model),
        tuple(map(tied, model.observables.values())),
        interventions,
        tuple(test for test in requirements if not test.names.isdisjoint(model.variables)),
    )
