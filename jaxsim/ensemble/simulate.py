"""`simulate`: one ensemble of one model."""

import json
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsim.engine import failures
from jaxsim.engine.driver import Engine
from jaxsim.engine.options import Options, chosen_seed
from jaxsim.ensemble import accuracy
from jaxsim.ensemble.provenance import provenance
from jaxsim.ensemble.result import Ensemble
from jaxsim.errors import InputError, whole_number
from jaxsim.model import limits
from jaxsim.model.grid import save_times
from jaxsim.model.model import Model
from jaxsim.progress import progress_bar


def simulate(
    model: Model,
    *,
    replicates: int | Sequence[int] = 10_000,
    seed: int | None = None,
    t_end: float | None = None,
    times: Any = None,
    save_every: float | None = None,
    stop: bool = True,
    method: str = "exact",
    tolerance: float | None = None,
    check_accuracy: bool = False,
    backend: str = "auto",
    threads: int | None = None,
    max_events: float | None = None,
    progress: bool = True,
) -> Ensemble:
    """Simulate independent replicates of a model.

    Args:
        replicates: How many, or a list of replicate numbers to replay.
        seed: Drawn if not given, and kept in the result.
        t_end: The end time, in place of the model's.
        times, save_every: When to save the counts. By default only the final ones are kept.
        stop: If False, a replicate records its first outcome and runs on to `t_end`.
        method: "exact", or "hybrid", which leaps over the events of large populations.
        tolerance: The hybrid's largest relative change in one leap (0.05).
        check_accuracy: Also run the hybrid at a quarter of the tolerance; see `Ensemble.accuracy`.
        backend: "simd", "xla", or "auto": xla on a GPU and simd on a CPU.
        threads: CPU threads; all cores by default.
        max_events: The events (1e8), or hybrid steps (1e7), after which a replicate fails.
        progress: Show a progress bar, if stderr is a terminal.

    Replicates that fail get the outcome "failed" and a cause, and a warning is given.
    """
    model = checked_model(model, t_end)
    options = Options(
        method=method,
        backend=backend,
        threads=threads,
        tolerance=tolerance,
        max_events=max_events,
        stop=stop,
    )
    seed, grid = chosen_seed(seed), save_times(model.t_end, times, save_every)
    numbers = _replicate_numbers(replicates, len(model.columns), len(grid))
    if check_accuracy and method != "hybrid":
        raise InputError("the accuracy check applies to the hybrid method; add --method hybrid")

    engine = Engine(model, options)
    with progress_bar("replicates", len(numbers), show=progress) as report:
        batch = engine.run(seed, numbers, times=grid, report=report)
    attrs = provenance("ensemble", engine, seed)
    if check_accuracy:
        tight = Engine(model, replace(options, tolerance=options.epsilon / accuracy.TIGHTER))
        with progress_bar("accuracy check", len(numbers), show=progress) as report:
            again = tight.run(seed, numbers, times=grid, report=report)
        attrs["accuracy"] = json.dumps(accuracy.differences(model, batch, again))
    if batch.cause.any():
        warnings.warn(failures.summary(batch.cause, len(numbers)), stacklevel=2)
    return Ensemble(model, batch, numbers, grid, attrs)


def checked_model(model: Model, t_end: float | None = None) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"expected a Model, not {type(model).__name__}; call jaxsim.load first")
    return model if t_end is None else model.with_values({"t_end": t_end})


def _replicate_numbers(replicates: Any, columns: int, saves: int) -> np.ndarray:
    listed = np.ndim(replicates) > 0
    size = whole_number("replicates", len(replicates) if listed else replicates)
    limits.fits_in_memory(
        f"{size:,} replicates with {saves:,} save times",
        8.0 * size * (columns * (saves + 2) + 12),
        "ask for fewer replicates, or save less often",
    )
    if not listed:
        return np.arange(size)
    numbers = [whole_number("a replicate's number", n, 0) for n in np.asarray(replicates).tolist()]
    if len(set(numbers)) < size:
        raise InputError("a replicate is listed twice, and would be counted twice; list it once")
    return np.array(numbers)
