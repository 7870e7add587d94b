"""A sweep's speed against that of a single run: `python -m benchmarks.sweep`.

A sweep of 100 points by 1,000 replicates and a run of 100,000 replicates take turns. Each is timed
as a whole call, with the kernel already compiled, and the best turn counts.
"""

import functools
import json
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jaxsim

CASES = {
    "qualitative-two-tcells, exact": (
        "qualitative-two-tcells",
        "exact",
        {"zx.initial": "0.025:0.075:10", "K": "155:245:10"},
    ),
    "melanoma-two-tcells, hybrid": (
        "melanoma-two-tcells",
        "hybrid",
        {"zx.initial": "0.015:0.025:10", "zy.initial": "0.015:0.025:10"},
    ),
}


def _speeds(call: Callable[[], Any]) -> tuple[float, float]:
    """Events per second by the clock, and per second of CPU."""
    clock, cpu = time.perf_counter(), time.process_time()
    events = float(call().data.events.sum())
    return events / (time.perf_counter() - clock), events / (time.process_time() - cpu)


def measure(turns: int = 3) -> list[dict[str, Any]]:
    """A row per case and way of running. `ratio` is its speed over that of the single run."""
    rows = []
    for case, (preset, method, vary) in CASES.items():
        common = {"model": jaxsim.load(preset), "method": method, "seed": 0, "progress": False}
        sweep = functools.partial(jaxsim.sweep, vary=vary, replicates=1000, **common)
        with tempfile.TemporaryDirectory() as folder:
            saving = functools.partial(sweep, out=Path(folder, "sweep.nc"), force=True)
            saving(replicates=1)
            calls = {
                "single run": functools.partial(jaxsim.simulate, replicates=100_000, **common),
                "sweep": sweep,
                "sweep with out": saving,
            }
            timed = [{name: _speeds(call) for name, call in calls.items()} for _ in range(turns)]
        best = {name: [max(turn[name][k] for turn in timed) for k in (0, 1)] for name in calls}
        rows += [
            {
                "case": case,
                "call": name,
                "events_per_second": clock,
                "ratio": clock / best["single run"][0],
                "cpu_ratio": cpu / best["single run"][1],
            }
            for name, (clock, cpu) in best.items()
        ]
    return rows


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
