"""How the time and the memory grow, and what the hybrid saves: `python -m benchmarks.scaling`."""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jaxsim

_MILLION = """
import jaxsim
from benchmarks import measure, workloads
jaxsim.simulate(workloads.sir(), replicates=10**6, seed=0).data
print(measure.peak_megabytes())
"""


def _ratio(first: Callable[[], Any], second: Callable[[], Any], turns: int = 5) -> float:
    """The best time of the first over that of the second. They take turns."""
    best = [float("inf")] * 2
    for _ in range(turns):
        for k, work in enumerate((first, second)):
            started = time.perf_counter()
            work()
            best[k] = min(best[k], time.perf_counter() - started)
    return best[0] / best[1]


def _python(*arguments: str) -> Callable[[], str]:
    return partial(subprocess.check_output, [sys.executable, *arguments], text=True)


def measure() -> list[dict[str, Any]]:
    def runner(model: Any, replicates: int, **options: Any) -> Callable[[], Any]:
        options = {"seed": 0, "backend": "simd", "threads": 1, "progress": False} | options
        return partial(jaxsim.simulate, model, replicates=replicates, **options)

    small, melanoma = map(jaxsim.load, ("qualitative-two-tcells", "melanoma-one-tcell"))
    hybrid = runner(melanoma, 1000, method="hybrid")
    clinical = runner(melanoma.with_values({"K": 1e9}), 1000, method="hybrid")
    dosed = small.to_dict() | {"events": [{"at": 1, "every": 1, "add": {"w": 0}}]}
    command = _python("-m", "jaxsim", "run", "qualitative-two-tcells", "--replicates", "100")
    rows = [
        (
            "speed of two threads over one",
            "at least 1.8",
            _ratio(runner(small, 5000), runner(small, 5000, threads=2)),
        ),
        (
            "time of 10,000 replicates over 1,000",
            "at most 10.5",
            _ratio(runner(small, 10_000), runner(small, 1000)),
        ),
        ("peak MB for a million SIR replicates", "under 1,000", float(_python("-c", _MILLION)())),
        (
            "time of a run of 100 replicates over starting JAX",
            "under 2.5",
            _ratio(command, _python("-c", "import jax.numpy as j; j.zeros(1)")),
        ),
        (
            "speed of the hybrid over exact, melanoma",
            "at least 5",
            _ratio(runner(melanoma, 1000), hybrid, 3),
        ),
        ("time of the hybrid at K = 1e9 over 1e5", "at most 3", _ratio(clinical, hybrid)),
        (
            "time with ten interventions over none",
            "",
            _ratio(runner(jaxsim.Model(**dosed), 5000), runner(small, 5000)),
        ),
    ]
    return [{"quantity": q, "measured": value, "target": target} for q, target, value in rows]


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
