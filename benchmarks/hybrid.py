"""The hybrid's bias and cost against its tolerance: `python -m benchmarks.hybrid`."""

import json
from typing import Any

import jaxsim

RUNS = (("exact", None, 50_000), *(("hybrid", t, 200_000) for t in (0.25, 0.1, 0.05, 0.025)))


MODEL = jaxsim.load("melanoma-one-tcell").with_values({"zx.initial": 0.2})  # all outcomes occur


def milliseconds(method: str, tolerance: float | None) -> float:
    """Per replicate, on one thread."""
    options = {"seed": 0, "method": method, "tolerance": tolerance, "threads": 1}
    return jaxsim.simulate(MODEL, replicates=1000, **options).data.attrs["run_seconds"]


def measure() -> list[dict[str, Any]]:
    rows = []
    for method, tolerance, replicates in RUNS:
        options = {"method": method, "tolerance": tolerance, "replicates": replicates}
        table = jaxsim.simulate(MODEL, seed=0, **options).probabilities()
        rows.append(
            options
            | {"ms per replicate": milliseconds(method, tolerance)}
            | {"probability": table.probability[:3].tolist()}
            | {"median day": table.median_time[1:3].tolist()}
        )
    return rows


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
