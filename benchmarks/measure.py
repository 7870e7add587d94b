"""One solver on one workload, in a process of its own so that compiling and memory are its own."""

import json
import resource
import sys
import time
from typing import Any

import numpy as np

import jaxsim
from benchmarks.solvers import SOLVERS
from benchmarks.workloads import WORKLOADS

OURS = ("simd, 1 thread", "simd", "xla")
# Solvers that run replicates in lanes need enough to fill them.
_LEAST = {"simd, 1 thread": 64, "simd": 128, "xla": 1024, "crn-jax": 64, "textbook": 64}


def peak_megabytes() -> float:
    """Of this process, or of the largest child, such as a solver that runs as a program."""
    peak = max(
        resource.getrusage(w).ru_maxrss for w in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def measure(workload_name: str, solver: str, seconds: float) -> dict[str, Any]:
    """Grow the ensemble until a run lasts about `seconds`, and take the better of two short runs.

    The first call's time beyond the second's is the compile time. It leaves out importing JAX.
    """
    workload = WORKLOADS[workload_name]
    model = workload.build()
    if solver in (*OURS, "crn-jax", "textbook"):
        jaxsim.simulate  # noqa: B018
        sys.modules["jax"].devices()

    def timed(replicates: int) -> tuple[float, Any]:
        started = time.perf_counter()
        result = run(replicates, 1)
        return time.perf_counter() - started, result

    started = time.perf_counter()
    run = SOLVERS[solver](workload)
    timed(replicates := 2)
    first, (spent, result) = time.perf_counter() - started, timed(replicates)
    compiling = max(first - spent, 0.0)
    recompiles = solver in ("crn-jax", "textbook")  # for every new size
    least = _LEAST.get(solver, 2)
    while spent < seconds / 2 or replicates < least:
        replicates = max(least, int(replicates * min(50, max(2, seconds / spent))))
        spent, result = timed(replicates)
        if recompiles:
            spent, result = timed(replicates)
    if not recompiles and spent < 2 * seconds:
        spent = min(spent, timed(replicates)[0])
    memory = peak_megabytes()
    final, events = result()
    return {
        "replicates": replicates,
        "events": events,
        "run_seconds": spent,
        "events_per_second": events / spent,
        "compile_seconds": compiling,
        "peak_megabytes": memory,
        "disagreement": None if solver in OURS else _disagreement(workload, model, final),
    }


def _disagreement(workload: Any, model: Any, final: np.ndarray) -> float:
    """The largest difference from our mean final counts, in combined standard errors."""
    ours = jaxsim.simulate(model, replicates=1000, seed=0, stop=False, t_end=workload.peer_t_end)
    ours = ours.data.final.values
    error = np.sqrt(np.vstack([ours, final]).var(axis=0) * (1 / len(ours) + 1 / len(final)))
    return float(np.max(np.abs(ours.mean(axis=0) - final.mean(axis=0)) / (error + 1e-12)))


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], sys.argv[2], float(sys.argv[3]))))
