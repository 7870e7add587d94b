"""Estimates and their 95% intervals."""

from collections.abc import Sequence
from typing import Any

import numpy as np

Z95 = 1.959963984540054


def binomial_interval(count: Any, total: Any) -> tuple[Any, Any]:
    """Clopper and Pearson's interval. It covers at least 95% at every probability, 0 and 1 too."""
    from scipy.special import betaincinv

    count, rest = np.asarray(count), np.asarray(total) - count
    low = np.where(count > 0, betaincinv(np.maximum(count, 1), rest + 1, 0.025), 0.0)
    high = np.where(rest > 0, betaincinv(count + 1, np.maximum(rest, 1), 0.975), 1.0)
    return low, high


def paired_interval(gained: Any, lost: Any, total: Any) -> tuple[Any, Any]:
    """For the difference (gained - lost) / total of two probabilities measured on the same
    replicates, by Bonett and Price's adjustment, which keeps its width when no pair differs."""
    up, down = (gained + 1) / (total + 2), (lost + 1) / (total + 2)
    margin = Z95 * np.sqrt((up + down - (up - down) ** 2) / (total + 2))
    return np.maximum(up - down - margin, -1.0), np.minimum(up - down + margin, 1.0)


def paired_difference(gained: Any, lost: Any, total: Any) -> tuple[Any, Any, Any]:
    """The difference, then its `paired_interval`."""
    return (gained - lost) / total, *paired_interval(gained, lost, total)


def outcome_rows(
    names: Sequence[str], outcome: np.ndarray, time: np.ndarray
) -> dict[str, dict[str, Any]]:
    """Per outcome: count, probability, low, high and median_time. `outcome` indexes `names`."""
    counts = np.bincount(outcome, minlength=len(names))
    low, high = binomial_interval(counts, len(outcome))
    return {
        name: {
            "count": int(counts[k]),
            "probability": float(counts[k] / len(outcome)),
            "low": float(low[k]),
            "high": float(high[k]),
            "median_time": float(np.median(time[outcome == k])) if counts[k] else np.nan,
        }
        for k, name in enumerate(names)
    }


def moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """How many values along the first axis are not NaN, their mean and their standard deviation."""
    present = ~np.isnan(values)
    size = present.sum(axis=0)
    with np.errstate(all="ignore"):
        mean = values.sum(axis=0, where=present) / size
        # In slices, so that a large array is not copied whole.
        squares = sum(
            ((values[k : k + 256] - mean) ** 2).sum(axis=0, where=present[k : k + 256])
            for k in range(0, len(values), 256)
        )
        return size, mean, np.sqrt(squares / np.where(size > 1, size - 1, np.nan))
