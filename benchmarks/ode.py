"""1,000 parameter sets in one `solve`, against a loop over scipy's `solve_ivp`.

Run it as `python -m benchmarks.ode`. The model is `melanoma-one-tcell` to day 400, which is stiff.
XLA may use every core. scipy gets the equations typed out with their Jacobian, its fastest method,
and a tolerance at which it is just less accurate than jaxsim.

With `--start` it measures waiting instead: a repeated `jaxsim ode` against starting JAX.
`--sbml FILE` adds that file from cold, against libRoadRunner.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import jaxsim

TIMES = np.linspace(0, 400, 41)
RANGES = {"zx.initial": (0.01, 0.5), "zx.kill.x": (54, 216), "x.birth": (0.1, 0.14)}
METHODS = ("LSODA", "BDF", "Radau")
_CHECKED = 20  # sets on which the errors are measured and scipy's settings are chosen


def with_scipy(row: np.ndarray, method: str, rtol: float) -> np.ndarray:
    """Densities (time, species) for one row of values."""
    dose, kill, birth = row.tolist()

    def rates(_: float, state: np.ndarray) -> list[float]:
        x, y, z, w = state.tolist()
        switch = (0.0008 + 0.33 * w) * x - 0.065 * y
        return [
            x * (birth - 0.02 - 5e-5 * x - 2e-5 * y - kill * z) - switch,
            y * (0.1 - 2e-5 * x - 5e-5 * y) + switch,
            z * (2 * x - 0.12),
            2 * x * z - 0.2 * w,
        ]

    def jacobian(_: float, state: np.ndarray) -> list[list[float]]:
        x, y, z, w = state.tolist()
        out = 0.0008 + 0.33 * w
        own = birth - 0.02 - 1e-4 * x - 2e-5 * y - kill * z - out
        return [
            [own, 0.065 - 2e-5 * x, -kill * x, -0.33 * x],
            [out - 2e-5 * y, 0.035 - 2e-5 * x - 1e-4 * y, 0, 0.33 * x],
            [2 * z, 0, 2 * x - 0.12, 0],
            [2 * z, 0, 2 * x, -0.2],
        ]

    start = [1, 0, dose, 0]
    solved = solve_ivp(rates, (0, 400), start, method, TIMES, jac=jacobian, rtol=rtol, atol=1e-20)
    if not solved.success:
        raise RuntimeError(solved.message)
    return solved.y.T


def _timed(work: Callable[[], Any]) -> tuple[Any, float, float]:
    """The result, the seconds on the clock and the seconds of CPU."""
    clock, cpu = time.perf_counter(), time.process_time()
    return work(), time.perf_counter() - clock, time.process_time() - cpu


def measure(sets: int = 1000) -> dict[str, Any]:
    """Errors are the largest relative ones, over species, save times and the checked sets."""
    low, high = np.log(list(RANGES.values())).T
    table = np.exp(np.random.default_rng(0).uniform(low, high, (sets, len(RANGES))))
    checked = table[:_CHECKED]
    model, values = jaxsim.load("melanoma-one-tcell"), dict(zip(RANGES, table.T, strict=True))

    def ours() -> np.ndarray:
        return jaxsim.solve(model, times=TIMES, values=values, units="density").densities.values

    def loop(rows: np.ndarray, method: str, rtol: float) -> np.ndarray:
        return np.array([with_scipy(row, method, rtol) for row in rows])

    reference = loop(checked, "LSODA", 1e-13)

    def error(densities: np.ndarray) -> float:
        return float(np.abs(densities[: len(checked), 1:] / reference[:, 1:] - 1).max())

    def interpreted() -> np.ndarray:
        """In batches too small for diffrax."""
        parts = (
            dict(zip(RANGES, part.T, strict=True))
            for part in np.array_split(table, sets // 500 + 1)
        )
        solved = (jaxsim.solve(model, times=TIMES, values=v, units="density") for v in parts)
        return np.concatenate([part.densities.values for part in solved])

    interpreted()
    on_tape, tape_seconds, tape_cpu = _timed(interpreted)
    _, first, _ = _timed(ours)
    densities, seconds, cpu = _timed(ours)
    method = min(METHODS, key=lambda m: _timed(lambda: loop(checked[:2], m, 1e-9))[2])
    rtol = 1e-5
    while rtol > 1e-12 and error(loop(checked, method, rtol / 2)) > error(densities):
        rtol /= 2
    theirs, their_seconds, their_cpu = _timed(lambda: loop(table, method, rtol))
    return {
        "sets": sets,
        "jaxsim": {
            "seconds": seconds,
            "cpu_seconds": cpu,
            "compile_seconds": first - seconds,
            "error": error(densities),
        },
        "interpreter": {"seconds": tape_seconds, "cpu_seconds": tape_cpu, "error": error(on_tape)},
        "scipy": {
            "method": method,
            "rtol": rtol,
            "seconds": their_seconds,
            "cpu_seconds": their_cpu,
            "error": error(theirs),
        },
        "largest_difference": float(np.abs(densities[:, 1:] / theirs[:, 1:] - 1).max()),
        "speedup": their_seconds / seconds,
        "cpu_speedup": their_cpu / cpu,
    }


_ROADRUNNER = """
import json, sys, time, roadrunner
clock, cpu = time.perf_counter(), time.process_time()
runner = roadrunner.RoadRunner(sys.argv[1])
runner.simulate(0, 100, 201)
print(json.dumps([time.perf_counter() - clock, time.process_time() - cpu]))
"""


def _python(*arguments: str, **variables: str) -> tuple[str, np.ndarray]:
    """What a new process prints, and its seconds on the clock and of CPU, from start to exit."""

    def now() -> np.ndarray:
        return np.array(
            [time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])]
        )

    started = now()
    printed = subprocess.check_output([sys.executable, *arguments], env=os.environ | variables)
    return printed.decode(), now() - started


def _ratio(rounds: list[tuple[np.ndarray, np.ndarray]], peer: str) -> dict[str, float]:
    ours, theirs = np.median(rounds, axis=0).tolist()
    return {
        "seconds": ours[0],
        f"{peer}_seconds": theirs[0],
        "ratio": ours[0] / theirs[0],
        "cpu_ratio": ours[1] / theirs[1],
    }


def measure_start(sbml: str | None, rounds: int = 3) -> dict[str, Any]:
    """Medians of interleaved runs. Ours are whole commands; libRoadRunner's import is left out."""
    command = "-m", "jaxsim", "ode"
    ours, theirs = (*command, "melanoma-one-tcell"), ("-c", "import jax.numpy as j; j.zeros(1)")
    times = [(_python(*ours)[1], _python(*theirs)[1]) for _ in range(rounds + 1)]
    report = {"repeated_command": _ratio(times[1:], "jax")}
    if sbml:
        times = []
        for _ in range(rounds):
            with tempfile.TemporaryDirectory() as empty:
                cold = _python(*command, sbml, "--t-end", "100", "--json", JAXSIM_CACHE=empty)[1]
            times.append((cold, np.array(json.loads(_python("-c", _ROADRUNNER, sbml)[0]))))
        report["cold_sbml"] = _ratio(times, "roadrunner")
    return report


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=1000)
    parser.add_argument("--start", action="store_true")
    parser.add_argument("--sbml", metavar="FILE")
    given = parser.parse_args()
    waiting = given.start or given.sbml
    print(json.dumps(measure_start(given.sbml) if waiting else measure(given.sets), indent=2))
