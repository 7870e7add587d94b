"""ABC-SMC on the unit cube, with a flat prior.

Each generation is an importance sampler (Beaumont et al. 2009): it perturbs the last particles,
simulates a data set for each proposal, and keeps those nearest to the data. Nearness is measured
between linear predictions of the values from the data sets' summaries (Fearnhead and Prangle
2012), fitted anew in each generation, so that many time points do not dilute it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, ndtri
from scipy.stats import rankdata

from jaxsim.errors import SimulationError
from jaxsim.progress import Report

PROPOSALS = 4  # for each particle, in one batch
GOAL = 0.05  # the share of the posterior's variance that may be owed to the tolerance
_SETTLED = 0.8  # a generation whose spread keeps this share of the last one's has stopped narrowing

Simulate = Callable[[np.ndarray], np.ndarray]  # points -> summaries, NaN where it failed


@dataclass(frozen=True)
class Population:
    unit: np.ndarray  # (particle, path)
    weight: np.ndarray
    slack: float = 1.0  # the largest share of a path's variance that is owed to the tolerance
    outside: float = 0.0  # the share of the data's summaries beyond all of the simulated ones
    failed: float = 0.0  # the share of the proposals that failed

    @property
    def covariance(self) -> np.ndarray:
        centred = self.unit - self.weight @ self.unit
        return (centred.T * self.weight) @ centred + 1e-18 * np.eye(centred.shape[1])


def sample(
    simulate: Simulate,
    observed: np.ndarray,
    dimensions: int,
    particles: int,
    budget: int,
    rng: np.random.Generator,
    report: Report,
) -> tuple[Population, bool, int]:
    """The last population, whether it had stopped narrowing, and the data sets simulated.

    Once it has stopped narrowing, batches are added to one last generation, which tightens its
    tolerance, until the slack is within the goal.
    """
    size, used, calm = PROPOSALS * particles, 0, 0
    parent: Population | None = None
    pool: list[tuple[np.ndarray, np.ndarray]] = []
    while True:
        unit = _propose(parent, size, dimensions, rng)
        pool.append((unit, simulate(unit)))
        report(used := used + size)
        unit, summaries = (np.vstack(part) for part in zip(*pool, strict=True))
        spent = used + size > budget
        if (usable := np.isfinite(summaries).all(axis=1).sum()) < 2 * particles and not spent:
            continue
        if usable < particles and parent is None:
            raise SimulationError(f"only {usable:,} of {used:,} simulated data sets could be used")
        if usable < particles and parent:
            return parent, False, used
        population = _select(unit, summaries, observed, parent, particles)
        if spent or (calm >= 2 and population.slack <= GOAL):
            return population, calm >= 2, used
        if calm < 2:
            calm = calm + 1 if parent and _is_like(population, parent) else 0
            parent, pool = population, []


def _is_like(new: Population, old: Population) -> bool:
    """Whether, in every direction, the spread and the mean are much as they were."""
    whiten = np.linalg.inv(np.linalg.cholesky(old.covariance))
    narrowest = np.linalg.eigvalsh(whiten @ new.covariance @ whiten.T)[0]
    shift = whiten @ (new.weight @ new.unit - old.weight @ old.unit)
    chance = 2 * np.sqrt(len(whiten) * (new.weight @ new.weight))  # of sampling alone
    return bool(np.sqrt(narrowest) > _SETTLED - chance / 2 and np.abs(shift).max() < 0.3 + chance)


def _propose(
    parent: Population | None, size: int, dimensions: int, rng: np.random.Generator
) -> np.ndarray:
    if parent is None:
        return rng.random((size, dimensions))
    root, kept = np.linalg.cholesky(2 * parent.covariance), np.empty((0, dimensions))
    while len(kept) < size:
        unit = rng.choice(parent.unit, size, p=parent.weight)
        unit += rng.standard_normal(unit.shape) @ root.T
        kept = np.vstack([kept, unit[((unit >= 0) & (unit <= 1)).all(axis=1)]])
    return kept[:size]


def _weights(unit: np.ndarray, parent: Population | None) -> np.ndarray:
    """The prior over the proposal's density."""
    log_density = np.zeros(len(unit))
    if parent is not None:
        whiten = np.linalg.inv(np.linalg.cholesky(2 * parent.covariance)).T
        for first in range(0, len(unit), 256):
            rows = slice(first, first + 256)
            squares = cdist(unit[rows] @ whiten, parent.unit @ whiten, "sqeuclidean")
            log_density[rows] = logsumexp(-squares / 2, b=parent.weight, axis=1)
    return np.exp(-log_density - logsumexp(-log_density))


def _select(
    unit: np.ndarray,
    summaries: np.ndarray,
    observed: np.ndarray,
    parent: Population | None,
    particles: int,
) -> Population:
    usable = np.isfinite(summaries).all(axis=1)
    unit, summaries = unit[usable], summaries[usable]
    low, high = summaries.min(axis=0), summaries.max(axis=0)
    outside = ((observed < low) | (observed > high))[low < high]

    # Normal scores tame summaries that span many orders of magnitude under a wide prior.
    scores = ndtri(rankdata(np.vstack([observed, summaries]), axis=0) / (len(unit) + 2))
    scores = (scores - scores[1:].mean(axis=0))[:, low < high]
    # Few enough components that the regression cannot learn its own sample's noise.
    variance, axes = np.linalg.eigh(scores[1:].T @ scores[1:])
    kept = np.flatnonzero(variance > 1e-9 * variance.max(initial=0))[-max(len(unit) // 20, 1) :]
    scores = scores @ axes[:, kept]
    centred = unit - unit.mean(axis=0)
    predicted = scores @ (scores[1:].T @ centred / variance[kept, None])
    error = centred - predicted[1:]
    spread = error.T @ error / len(unit) + 1e-18 * np.eye(unit.shape[1])
    gap = predicted[1:] - predicted[0]
    distance = np.linalg.norm(gap @ np.linalg.inv(np.linalg.cholesky(spread)).T, axis=1)

    nearest = np.argsort(distance, kind="stable")[:particles]
    weight = _weights(unit[nearest], parent)
    slack = (gap[nearest].var(axis=0) / (unit[nearest].var(axis=0) + 1e-18)).max()
    missed = outside.mean() if outside.size else 0.0
    return Population(unit[nearest], weight, min(float(slack), 1.0), missed, 1 - usable.mean())
