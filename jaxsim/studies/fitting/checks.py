"""Whether the data determine the fitted values.

Each path is moved a little to either side of the fit. Paths cannot be told apart if some
combination of their effects, each scaled to length 1, nearly cancels (the collinearity index of
Brun, Reichert and Künsch, 2001). With a stochastic loss, "nearly" allows for the noise, which the
two halves of the replicates measure.
"""

import itertools

import numpy as np
from scipy.sparse.csgraph import connected_components

from jaxsim.studies.fitting.courses import Courses
from jaxsim.studies.fitting.problem import DataProblem, Problem, halves
from jaxsim.studies.fitting.space import Space

_CANCELS = 0.01  # what is left of effects of length 1
_NOISE_FACTOR = 2.0
_ROUNDING = 1e-9  # relative to the values


def undetermined(problem: Problem, unit: np.ndarray, replicates: int) -> list[list[str]] | None:
    """Groups of paths that cannot be told apart; one alone has no effect. None if runs failed."""
    ends = _either_side(problem.space, unit, 0.1 if problem.noisy else 1e-3)
    if isinstance(problem, DataProblem):
        effect, noise, floor = _effects(problem, unit, ends, replicates)
    else:
        effect, noise, floor = _curvature(problem, ends, replicates)
    if not (np.isfinite(effect).all() and np.isfinite(noise).all()):
        return None
    length = np.linalg.norm(effect, axis=0)
    felt = length > floor + _NOISE_FACTOR * np.linalg.norm(noise, axis=0)
    paths = np.array(problem.space.paths, object)
    groups = [[path] for path in paths[~felt]]
    if felt.sum() > 1:
        effect, noise = effect[:, felt] / length[felt], noise[:, felt] / length[felt]
        directions = np.linalg.eigh(effect.T @ effect)[1]
        left, blur = (np.linalg.norm(matrix @ directions, axis=0) for matrix in (effect, noise))
        level = directions[:, left < _CANCELS + _NOISE_FACTOR * blur]
        linked = np.abs(level @ level.T) > 0.1
        count, group = connected_components(linked)
        groups += [list(paths[felt][group == k]) for k in range(count) if (group == k).sum() > 1]
    return groups


def _either_side(space: Space, unit: np.ndarray, share: float) -> np.ndarray:
    """Shape (2, path): each path less and more by `share` of its value, within its bounds."""
    point, ends = space.point(unit), {}
    for path, bounds in space.ranges.items():
        width = bounds.high - bounds.low
        size = max(abs(point[path]), 0 if bounds.log else 0.02 * width)
        step = max(share * min(size, 2 * width), bounds.whole)
        ends[path] = point[path] + np.array([-step, step])
    return space.unit(ends)


def _effects(
    problem: DataProblem, unit: np.ndarray, ends: np.ndarray, replicates: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """The change that each path makes to each term (term, path), its noise, and its rounding."""
    moved = np.eye(len(unit), dtype=bool)
    found = problem.run(np.vstack([np.where(moved, end, unit) for end in ends]), replicates)
    terms = [problem.all_terms(part) for part in (halves(found) if problem.noisy else [found] * 2)]
    blocks = []
    for k, experiment in enumerate(problem.experiments):
        observed, pair = experiment.observed, np.array([half[k] for half in terms])
        if isinstance(observed, Courses):
            # Each series on its own scale, so that a small one counts too.
            size = np.maximum(np.abs(observed.target), np.abs(observed.target - pair[0, 0]))
            largest = [size[observed.series == s].max() for s in range(len(observed.labels))]
            weight = 1 if observed.log else 1 / (np.array(largest)[observed.series] + 1e-300)
        else:
            weight = np.sqrt(observed.count / observed.size)
        blocks.append((pair[:, len(unit) :] - pair[:, : len(unit)]) * weight)
    a, b = np.concatenate(blocks, axis=-1)
    return (a + b).T / 2, (a - b).T / 2, _ROUNDING


def _curvature(
    problem: Problem, ends: np.ndarray, replicates: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """The same for a loss that is one number: a square root of its Hessian stands for the effects."""
    size, centre = ends.shape[1], ends.mean(axis=0)
    pairs = list(itertools.combinations_with_replacement(range(size), 2))
    steps = np.diag(ends[1] - centre) / 2
    signs = [(1, 1), (-1, -1), (1, -1), (-1, 1)]
    points = np.array([centre + a * steps[i] + b * steps[j] for i, j in pairs for a, b in signs])
    scores = problem(points, replicates)
    if not np.isfinite(scores.loss).all():
        return np.array(np.nan), np.array(np.nan), 0.0
    losses = np.array([scores.loss] * 2) if scores.halves is None else scores.halves
    hessians = np.zeros((2, size, size))
    rows, columns = np.transpose(pairs)
    second = losses.reshape(2, -1, 4) @ np.array([1, 1, -1, -1])
    hessians[:, rows, columns] = hessians[:, columns, rows] = second
    # A slope against a bound is an effect too, though it has no curvature.
    slope = np.abs(np.diff(scores.loss.reshape(-1, 4)[rows == columns, :2]))[:, 0]
    straight = np.abs(np.diag(hessians.mean(axis=0))) < 1e-6 * slope
    hessians += np.diag(slope * straight)

    def root(matrix: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(np.nan_to_num(matrix))
        return np.sqrt(np.abs(values))[:, None] * vectors.T

    noise = root((hessians[0] - hessians[1]) / 2) / np.sqrt(_NOISE_FACTOR)
    return root(hessians.mean(axis=0)), noise, float(np.sqrt(1e-13 * np.abs(scores.loss).max()))
