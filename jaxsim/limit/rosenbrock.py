"""A stiff solver for diffrax that keeps zeros exact and tiny populations accurate.

The method is Rodas5P (Steinebach 2023, BIT Numerical Mathematics 63:27): linearly implicit,
L-stable, of order 5 with an embedded order 4. It needs no Newton iteration, so every member of a
batch does the same work in a step.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp

_GAMMA = 0.21193756319429014
_A6 = (
    -7.502846399306121,
    2.561846144803919,
    -11.627539656261098,
    -0.18268767659942256,
    0.030198172008377946,
)
# Stage s solves (I / (γ h) − J) k_s = f(y + Σ A_sj k_j) + Σ C_sj k_j / h.
_A = (
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    _A6,
    (*_A6, 1.0),
    (*_A6, 1.0, 1.0),
)
# fmt: off
_C = (
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471),
    (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662),
    (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627),
)
# fmt: on
ROUNDING = 1e-14  # the relative noise allowed for in a sum of fluxes
SMALLEST = 1e-280  # a count below this is zero; floating point ends at 1e-308
_SMALL_MODEL = 8  # species, up to which loops are written out


def _inverse(matrix: jax.Array) -> jax.Array:
    """Gauss-Jordan elimination without pivoting.

    Row exchanges would mix the rounding errors of large populations into small and absent ones.
    The diagonal dominates once the step is short enough, and a poor pivot only gets a step
    rejected.
    """
    n = len(matrix)
    index = jnp.arange(n)

    def eliminate(k: Any, m: jax.Array) -> jax.Array:
        here = index == k
        row = jnp.where(here, 1.0, m[k]) / m[k, k]
        rest = jnp.where(here, 0.0, m) - m[:, k, None] * row
        return jnp.where(here[:, None], row, rest)

    if n > _SMALL_MODEL:
        return jax.lax.fori_loop(0, n, eliminate, matrix)
    for k in range(n):
        matrix = eliminate(k, matrix)
    return matrix


def _apply(matrix: jax.Array, vector: jax.Array) -> Any:
    if len(vector) > _SMALL_MODEL:
        return matrix @ vector
    return sum(matrix[:, j] * vector[j] for j in range(len(vector)))


class Rosenbrock(diffrax.AbstractAdaptiveSolver):
    """For an autonomous system of non-negative amounts, with `jacobian(y, args)` given.

    A negative result is raised to zero and counted as error, so the step is retried unless that
    error is within the tolerance. A step fails if the field points out of the orthant.
    """

    jacobian: Callable[[jax.Array, Any], jax.Array]
    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 5

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        h = t1 - t0
        rate, jacobian = terms.vf(t0, y0, args), self.jacobian(y0, args)
        inverse = _inverse(jnp.eye(len(y0)) / (_GAMMA * h) - jacobian)
        k = [_apply(inverse, rate)]
        for a, c in zip(_A, _C, strict=True):
            y = y0 + sum(a_j * k_j for a_j, k_j in zip(a, k, strict=True))
            earlier = sum(c_j * k_j for c_j, k_j in zip(c, k, strict=True))
            # Fractional powers are undefined below zero, where a stage may stray.
            k.append(_apply(inverse, terms.vf(t0, jnp.maximum(y, 0), args) + earlier / h))
        y1 = y + k[-1]

        # No step size can remove the error that comes from rounding the fluxes.
        noise = ROUNDING * _apply(jnp.abs(jacobian), y0)
        error = jnp.maximum(jnp.abs(k[-1]), -y1) - _apply(jnp.abs(inverse), noise)
        y1 = jnp.where(y1 < SMALLEST, 0.0, y1)
        drained = jnp.any((y0 == 0) & (rate < -noise))
        result = diffrax.RESULTS.where(
            drained, diffrax.RESULTS.nonfinite, diffrax.RESULTS.successful
        )
        error = jnp.where(drained, 0.0, jnp.maximum(error, 0))
        return jnp.where(drained, y0, y1), error, {"y0": y0, "y1": y1}, None, result
