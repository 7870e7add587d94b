"""Fixed points on one face of the orthant, and their linear stability.

A face is a boolean mask of the species that are present.
"""

import numpy as np
from scipy.linalg import null_space, orth
from scipy.sparse.csgraph import connected_components

from jaxsim.limit.drift import Field

_RESIDUAL = 1e-11  # of a species' turnover
_NEUTRAL = 1e-11  # an eigenvalue this small, relative to the fastest rate, is zero
_SINGULAR = 1e-12


def scale(field: Field) -> float:
    """A typical count."""
    return float(field.values["K"] if field.model.genotypes else field.initial.max() or 1)


def scattered(field: Field, face: np.ndarray, count: int) -> np.ndarray:
    """States on a face, over many orders of magnitude. They are the same at every call."""
    random = np.random.default_rng(0)
    spread = np.linspace(0.3, 2.5, count)[:, None] * random.standard_normal((count, len(face)))
    return face * scale(field) * 10 ** (random.uniform(-3, 3, (count, 1)) + spread)


def directions(field: Field, face: np.ndarray) -> np.ndarray:
    """An orthonormal basis (species, k) of the moves that the channels active on a face make.

    What it leaves out is conserved there.
    """
    active = (np.nan_to_num(field.fluxes(scattered(field, face, 32))) != 0).any(axis=0)
    jumps = field.stoichiometry[face][:, active]
    inner = orth(jumps) if jumps.size else np.zeros((face.sum(), 0))
    basis = np.zeros((len(face), inner.shape[1]))
    basis[face] = np.eye(len(inner)) if inner.shape[0] == inner.shape[1] else inner
    return basis


def conserved(basis: np.ndarray) -> np.ndarray:
    """Rows of weights whose sums of counts no move in `basis` changes."""
    if not basis.size:
        return np.eye(len(basis))
    laws = null_space(basis.T).T
    # In reduced echelon form, a law of small counts is not mixed with one of large counts.
    for k in range(len(laws)):
        pivot = np.abs(laws[k]).argmax()
        row = laws[k] / laws[k, pivot]
        laws = laws - np.outer(laws[:, pivot], row)
        laws[k] = row
    return np.where(np.abs(laws) < 1e-12, 0, laws)


def _turnover(field: Field, y: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """The size of the terms that cancel in each species' rate."""
    gross = np.abs(field.fluxes(y)) @ np.abs(field.stoichiometry).T
    return gross + np.einsum("...ij,...j->...i", np.abs(jacobian), y)


def newton(
    field: Field, starts: np.ndarray, laws: np.ndarray, totals: np.ndarray, iterations: int = 80
) -> np.ndarray:
    """The fixed points reached from starts (start, species), each on the face of its start.

    Newton's method is applied to growth rates per head, which takes away the roots on the face's
    own boundary, and to `laws @ y = totals`. Starts that do not converge give no row.
    """
    y, found = starts, [starts[:0]]
    for _ in range(iterations):
        with np.errstate(all="ignore"):
            jacobian, rates, present = field.jacobian(y), field.rates(y), y > 0
            turnover = _turnover(field, y, jacobian)
            weight = np.concatenate([turnover, y @ np.abs(laws).T + np.abs(totals)], axis=1)
            weight[weight == 0] = 1
            residual = np.concatenate([rates, y @ laws.T - totals], axis=1) / weight
            # The unknowns are relative changes. Absent species have zero columns, and stay absent.
            per_head = jacobian * y[:, None] - rates[..., None] * np.eye(y.shape[1])
            matrix = np.concatenate([per_head * present[..., None], laws * y[:, None]], axis=1)
            matrix /= weight[..., None]
        sound = np.isfinite(matrix).all(axis=(1, 2)) & np.isfinite(residual).all(axis=1)
        y, residual = y[sound], residual[sound]
        change = -np.einsum("sij,sj->si", np.linalg.pinv(matrix[sound], _SINGULAR), residual)
        y = y * np.clip(1 + change, 0.1, 100)
        done = (np.abs(change).max(axis=1) < 1e-7) & (np.abs(residual).max(axis=1) < _RESIDUAL)
        found.append(y[done])
        y = y[~done]
        if not len(y):
            break
    return np.concatenate(found)


def spectrum(jacobian: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The eigenvalues along the given directions, largest real part first."""
    return np.sort_complex(np.linalg.eigvals(basis.T @ jacobian @ basis))[::-1]


def neutral(field: Field, y: np.ndarray) -> float:
    """The size below which a growth rate at `y` cannot be told from zero."""
    jacobian = field.jacobian(y)
    per_head = _turnover(field, y, jacobian)[y > 0] / y[y > 0]
    own = np.abs(np.diag(jacobian))
    return _NEUTRAL * float(max(per_head.max(initial=0), own[own < 1e100].max(initial=0)))


def reachable(matrix: np.ndarray) -> np.ndarray:
    """[i, j]: whether a chain of positive entries leads from i to j. Each reaches itself."""
    reach = (matrix > 0) | np.eye(len(matrix), dtype=bool)
    for _ in range(len(matrix).bit_length()):
        reach = reach @ reach
    return reach


def class_growth(matrix: np.ndarray) -> np.ndarray:
    """For each type, the leading eigenvalue of the types that it exchanges with both ways."""
    count, labels = connected_components(matrix > 0, connection="strong")
    blocks = (matrix[np.ix_(labels == k, labels == k)] for k in range(count))
    return np.array([np.linalg.eigvals(block).real.max() for block in blocks])[labels]


def growing(matrix: np.ndarray, threshold: float) -> np.ndarray:
    """The types whose descendants can grow, where [i, j] is the rate at which i gives j."""
    if not matrix.size:
        return np.zeros(0, bool)
    return reachable(matrix) @ (class_growth(matrix) > threshold)
