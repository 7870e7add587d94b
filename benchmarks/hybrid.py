"""The hybrid's bias and cost against its tolerance: `python -m benchmarks.hybrid`."""

import json
from typing import Any

import jaxsim

RUNS = (("exact", None, 50_000), *(("hybrid", t, 200_000) for t in (0.25, 0.1, 0.05, 0.025)))


def measure() -> list[dict[str, Any]]:
    """On `melanoma-one-tcell` at ten times the dose, where all three outcomes occur."""
    model = jaxsim.load("melanoma-one-tcell").with_values({"zx.initial": 0.2})
    rows = []
    for method, tolerance, replicates in RUNS:
        ensemble = jaxsim.simulate(
            model, replicates=replicates, seed=0, method=method, tolerance=tolerance
        )
        table = ensemble.probabilities()
        rows.append(
            {"method": method, "tolerance": tolerance, "replicates": replicates}
            | {"ms per replicate": 1e3 * ensemble.data.attrs["run_seconds"] / replicates}
            | {"probability": table.probability[:3].tolist()}
            | {"median day": table.median_time[1:3].tolist()}
        )
    return rows


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
