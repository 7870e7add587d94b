"""One solver on one workload, in a process of its own so that compiling and memory are its own.

It answers calls of `Solver`'s methods, a line of JSON each; see `worker`.
"""

import json
import os
import resource
import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import jaxsim
from benchmarks.reactions import mass_action
from benchmarks.solvers import ON_JAX, OURS, SOLVERS
from benchmarks.workloads import WORKLOADS, Workload, ring


def peak_megabytes() -> float:
    """Of this process, or of the largest child, such as a solver that runs as a program."""
    own, child = (
        resource.getrusage(w).ru_maxrss for w in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    if sys.platform == "linux":  # where that figure starts from the parent's
        own = int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    return max(own, child) / (1e6 if sys.platform == "darwin" else 1e3)


class Solver:
    def prepare(self, name: str | int, solver: str, options: dict[str, Any], first: int) -> Any:
        """The times of two equal runs, the first with setting up and compiling.

        Neither has imports, or the building of the model. A number names a ring of that size.
        """
        workload = WORKLOADS[name] if isinstance(name, str) else Workload(lambda: ring(name))
        model = workload.build()
        self.workload = replace(workload, build=lambda: model)
        if solver in (*OURS, *ON_JAX):
            import jax

            jax.devices(), jaxsim.simulate
        else:
            __import__(solver.split()[0].lower())
            mass_action(model)
        started = time.perf_counter()
        self.solver = SOLVERS[solver](self.workload, **options)
        if solver in ON_JAX:  # whose runs are long, and which compile before them
            self.solver.compiled(first)
            return time.perf_counter() - started + (spent := self.run(first)), spent
        self.run(first)
        return time.perf_counter() - started, self.run(first)

    def run(self, replicates: int, seed: int = 1) -> float:
        if hasattr(self.solver, "compiled"):
            self.solver.compiled(replicates)
        started = time.perf_counter()
        self.last = self.solver(replicates, seed)
        return time.perf_counter() - started

    def result(self) -> dict[str, Any]:
        """Of the last run."""
        memory = peak_megabytes()
        final, events = self.last()
        return {"final": final.tolist(), "events": events, "peak_megabytes": memory}

    def reference(self, replicates: int) -> Any:
        """Our exact final counts where the peers end."""
        options = {"replicates": replicates, "seed": 0, "stop": False, "progress": False}
        ensemble = jaxsim.simulate(self.workload.build(), t_end=self.workload.peer_t_end, **options)
        return ensemble.data.final.values.tolist()


def serve() -> None:
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # what a solver prints is no answer
    solver = Solver()
    for line in sys.stdin:
        method, *arguments = json.loads(line)
        try:
            answer = {"value": getattr(solver, method)(*arguments)}
        except ModuleNotFoundError:
            answer = {"error": "not installed"}
        except jaxsim.InputError as error:
            print(error, file=sys.stderr)
            answer = {"error": "refused"}
        print(json.dumps(answer), file=answers, flush=True)
