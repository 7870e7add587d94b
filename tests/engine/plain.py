"""A slow, plain simulator of the paper's generator. It shares no code with jaxsim."""

import numpy as np

# Every kernel of the paper, with no two rates alike and no symmetry.
EVERY_KERNEL = {
    "K": 10,
    "t_end": 1.2,
    "cells": {
        "a": {
            "genotype": "g",
            "initial": 1.2,
            "birth": 2.1,
            "death": 0.3,
            "competition": {"a": 0.25, "b": 0.05, "c": 0.4},
            "birth_competition": {"a": 0.5, "b": 1.9},
            "switch": {"b": 0.45},
            "induced_switch": {"v": {"b": 0.9}, "w": {"b": 0.15}},
            "mutation": {"probability": 0.3, "to": {"c": 0.8, "d": 0.2}},
        },
        "b": {
            "genotype": "g",
            "initial": 0.7,
            "birth": 0.8,
            "death": 0.1,
            "competition": {"a": 0.35, "d": 0.6},
            "birth_competition": {"a": 1.1, "c": 0.2},
            "switch": {"a": 0.12},
            "induced_switch": {"w": {"a": 0.7}},
        },
        "c": {
            "genotype": "h",
            "initial_count": 2,
            "birth": 1.7,
            "death": 0.55,
            "competition": {"c": 0.65, "b": 0.18},
            "switch": {"d": 0.85},
            "mutation": {"probability": 0.15, "to": {"b": 1}},
        },
        "d": {"genotype": "h", "birth": 1.3, "death": 0.42, "switch": {"c": 0.22}},
    },
    "t_cells": {
        "y": {
            "initial": 0.5,
            "birth": 0.27,
            "death": 0.95,
            "kill": {"a": 1.15, "c": 0.33},
            "proliferation": {"a": 0.62},
            "release_on_kill": {"a": {"v": 2, "w": 1}},
            "release_on_division": {"a": {"w": 3}},
        },
        "z": {
            "initial": 0.3,
            "death": 0.38,
            "kill": {"b": 1.45},
            "proliferation": {"b": 0.52, "d": 1.6},
            "release_on_division": {"b": {"v": 1}},
        },
    },
    "cytokines": {"v": {"initial": 0.2, "death": 1.25}, "w": {"death": 0.72}},
}


def clocks(spec, n):
    """Yield (rate, change) for each term of the generator, at the counts `n`."""

    def felt(kernel):
        return sum(rate * n[other] / spec["K"] for other, rate in kernel.items())

    for p, cell in spec["cells"].items():
        b = cell["birth"] - felt(cell.get("birth_competition", {}))
        mutation = cell.get("mutation", {"probability": 0, "to": {}})
        mu = mutation["probability"]
        yield (1 - mu) * np.maximum(b, 0) * n[p], {p: 1}
        for q, m in mutation["to"].items():
            yield mu * m * np.maximum(b, 0) * n[p], {q: 1}
        yield (cell["death"] + felt(cell.get("competition", {})) - np.minimum(b, 0)) * n[p], {p: -1}
        for q in spec["cells"]:
            induced = {w: to.get(q, 0) for w, to in cell.get("induced_switch", {}).items()}
            if q != p:
                yield (cell["switch"].get(q, 0) + felt(induced)) * n[p], {p: -1, q: 1}
    for z, t_cell in spec["t_cells"].items():
        yield t_cell.get("birth", 0) * n[z], {z: 1}
        yield t_cell["death"] * n[z], {z: -1}
        for p, rate in t_cell["kill"].items():
            yield felt({z: rate}) * n[p], {p: -1, **t_cell.get("release_on_kill", {}).get(p, {})}
        for p, rate in t_cell["proliferation"].items():
            yield felt({p: rate}) * n[z], {z: 1, **t_cell["release_on_division"].get(p, {})}
    for w, cytokine in spec["cytokines"].items():
        yield cytokine["death"] * n[w], {w: -1}


def final_counts(spec, replicates, seed):
    """By the first-reaction method: every clock draws a time, and the earliest rings."""
    rng = np.random.default_rng(seed)
    tables = spec["cells"] | spec["t_cells"] | spec["cytokines"]
    n = {
        name: np.full(
            replicates, table.get("initial_count", round(table.get("initial", 0) * spec["K"]))
        )
        for name, table in tables.items()
    }
    time = np.zeros(replicates)
    while (time < spec["t_end"]).any():
        rates, changes = zip(*clocks(spec, n), strict=True)
        with np.errstate(divide="ignore"):
            waits = rng.exponential(size=(len(rates), replicates)) / np.abs(rates)
        time += waits.min(axis=0)
        winner = np.where(time < spec["t_end"], waits.argmin(axis=0), -1)
        for k, change in enumerate(changes):
            for name, step in change.items():
                n[name] += step * (winner == k)
    return np.stack(list(n.values()), axis=1)
