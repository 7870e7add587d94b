"""The hybrid's own error check: the same replicates again at a tighter tolerance."""

from typing import Any

import numpy as np

from jaxsim.engine.driver import Batch, outcome_names
from jaxsim.ensemble.statistics import Z95, moments, paired_interval
from jaxsim.model.model import Model

TIGHTER = 4  # the bias is of second order, so the tighter run keeps about a sixteenth of it


def differences(model: Model, usual: Batch, tight: Batch) -> list[dict[str, Any]]:
    """Each outcome's probability and each mean final count in both runs, with a 95% interval for
    the first minus the second."""
    rows = []
    for k, name in enumerate(outcome_names(model)):
        a, b = usual.outcome == k, tight.outcome == k
        if k < len(model.outcomes) or (model.outcomes and (a | b).any()) or (a != b).any():
            interval = paired_interval(np.sum(a & ~b), np.sum(b & ~a), len(a))
            rows.append((f"probability of {name}", a.mean(), b.mean(), *interval))
    size, mean, sd = moments(usual.final - tight.final)
    margin = Z95 * sd / np.sqrt(size)
    for i, name in enumerate(model.columns):
        means = usual.final[:, i].mean(), tight.final[:, i].mean()
        rows.append((f"mean final {name}", *means, mean[i] - margin[i], mean[i] + margin[i]))
    keys = ("estimate", "tighter", "difference", "low", "high")
    return [
        {"quantity": label, **dict(zip(keys, map(float, (a, b, a - b, low, high)), strict=True))}
        for label, a, b, low, high in rows
    ]
