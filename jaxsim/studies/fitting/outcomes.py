"""Animals' outcomes and their times, and how likely simulations make them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsim.studies.fitting.runner import Runs

_UNSEEN = 0.5  # replicates credited to what none of them did, so that its likelihood is not zero
_MIN_BANDWIDTH = 0.01  # in log time
_QUANTILES = np.linspace(0.125, 1, 8)


class Outcomes:
    """Records of (set of outcomes, time, animals). The time is NaN if it was not noted.

    The last of `names` is "undecided". With a time it marks an animal that was censored then.
    """

    times = np.empty(0)  # no counts need be saved

    def __init__(self, records: Sequence[Any], names: Sequence[str]) -> None:
        sets, times, counts = zip(*records, strict=True)
        self.names, self.sets = names, list(dict.fromkeys(sets))
        self.group = np.array([self.sets.index(meant) for meant in sets])
        self.member = np.array([[k in meant for k in range(len(names))] for meant in self.sets])
        self.time, self.count = np.array(times, float), np.array(counts)
        self.timed = ~np.isnan(self.time)
        self.censored = self.timed & self.member[self.group, -1]
        self.happened = self.timed & ~self.censored
        self.size = int(self.count.sum())
        self.shift = 1e-3 * (self.time[self.timed].max(initial=0) or 1)  # keeps log(0) finite

    def label(self, group: int) -> str:
        return " or ".join(self.names[k] for k in sorted(self.sets[group]))

    def terms(self, runs: Runs) -> np.ndarray:
        """The log likelihood of one animal of each record: (candidate, record)."""
        replicates = runs.outcome.shape[1]
        # Like `found`, these are in replicates: their number, or their density in log time.
        found = self.member[:, runs.outcome].sum(axis=-1).T[:, self.group] + _UNSEEN
        if self.censored.any():
            ended = runs.outcome_time[:, :, None] < self.time[self.censored]
            found[:, self.censored] = (~ended).sum(axis=1) + _UNSEEN
        for group in np.unique(self.group[self.happened]):
            rows = self.happened & (self.group == group)
            at = np.log(self.time[rows] + self.shift)
            for k, (outcome, time) in enumerate(zip(runs.outcome, runs.outcome_time, strict=True)):
                samples = np.log(time + self.shift)
                parts = [samples[outcome == index] for index in self.sets[group]]
                found[k, rows] = sum(_density(part, at) for part in parts)
        return np.log(found / (replicates + 2 * _UNSEEN))

    def summaries(self, runs: Runs | None, noise: float, rng: np.random.Generator) -> np.ndarray:
        """The number of animals in each set of outcomes, and those seen in it by certain times.

        Each candidate's replicates stand for the animals. Without `runs`, the data's own numbers.
        """
        record = np.repeat(np.arange(len(self.count)), self.count)
        timed = self.timed[record]
        if runs is None:
            inside = np.array([[own <= other for own in self.sets] for other in self.sets])
            belongs = inside[:, self.group[record]][:, None]
            time = np.where(self.censored, np.nan, self.time)[None, record]
        else:
            belongs = self.member[:, runs.outcome]
            followed = self._follow_up(rng, runs.outcome.shape)
            time = np.where(runs.outcome_time <= followed, runs.outcome_time, np.nan)
        columns = list(belongs[:, :, ~timed].sum(axis=-1)) if not timed.all() else []
        for group in np.unique(self.group[self.happened]):
            seen = self.time[self.happened & (self.group == group)]
            for limit in [*np.unique(np.quantile(seen, _QUANTILES)), np.inf]:
                columns.append((belongs[group] & timed & (time <= limit)).sum(axis=-1))
        columns.append((timed & np.isnan(time)).sum(axis=-1))
        return np.stack(columns, axis=-1).astype(float)

    def _follow_up(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Censoring times, drawn from their Kaplan-Meier estimate."""
        times = np.unique(self.time[self.censored & (self.count > 0)])
        leaving = (self.censored & (self.time == times[:, None])) @ self.count
        staying = (self.time > times[:, None]) @ self.count
        left = 1 - np.cumprod(staying / (staying + leaving))
        return np.append(times, np.inf)[np.searchsorted(left, rng.random(shape))]

    def incidence(self, group: int) -> tuple[np.ndarray, np.ndarray]:
        """Aalen and Johansen's estimate of the share of animals in a set by each observed time."""
        times = np.unique(self.time[self.timed & (self.count > 0)])
        now = self.happened & (self.time == times[:, None])
        at_risk = (self.time >= times[:, None]) @ self.count
        free = np.cumprod(np.append(1, 1 - now @ self.count / at_risk))[:-1]
        return times, np.cumsum(free * ((now & (self.group == group)) @ self.count) / at_risk)


def _density(samples: np.ndarray, at: np.ndarray) -> np.ndarray:
    """A Gaussian kernel estimate that integrates to the number of samples, plus a floor.

    The samples are drawn in towards their mean, so that smoothing adds no variance. The floor has
    wide tails, which lead a search back from times that are far from the data's.
    """
    if not samples.size:
        return np.full(len(at), _UNSEEN / np.pi / 100)
    mean, share = samples.mean(), 0.9 * len(samples) ** -0.2
    width = max(share * samples.std(), _MIN_BANDWIDTH)
    centres = mean + (samples - mean) * np.sqrt(1 - share**2)
    kernels = np.exp(-0.5 * ((at[:, None] - centres) / width) ** 2).sum(axis=1)
    return kernels / (width * np.sqrt(2 * np.pi)) + _UNSEEN / np.pi / (1 + (at - mean) ** 2)
