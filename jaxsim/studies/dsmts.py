"""The Discrete Stochastic Model Test Suite (Evans, Gillespie and Wilkinson, 2008).

A correct simulator puts a point outside the suite's ranges now and then, and neighbouring times
miss together, so a count of misses says little. A fault, unlike chance, repeats: a file fails if
one point misses on the same side in `RUNS` independent ensembles. By chance that takes
2 · 0.00135³ = 5e-9 per mean.
"""

import csv
import os
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxsim.engine.options import chosen_seed
from jaxsim.ensemble.simulate import simulate
from jaxsim.errors import InputError, SimulationError, whole_number
from jaxsim.io.load import load
from jaxsim.io.text import read_text
from jaxsim.model.model import Model
from jaxsim.progress import progress_bar

RUNS = 3
HYBRID_SD_ERROR = 0.05
_ROUNDING = 1e-5  # the suite prints five decimals


@dataclass(frozen=True)
class Case:
    """The true moments of one model. `mean` and `sd` have shape (time, variable)."""

    variables: list[str]
    times: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    mean_range: tuple[float, float]
    sd_range: tuple[float, float]


@dataclass(frozen=True)
class Scores:
    """One ensemble against a case. `misses` is -1, 0 or 1, of shape (moment, time, variable)."""

    z: np.ndarray
    y: np.ndarray
    sd_error: np.ndarray
    misses: np.ndarray


@dataclass(frozen=True)
class Verdict:
    """The figures are the largest in size in the first ensemble, so that no rerun flatters them."""

    file: str
    result: str  # "pass", "fail", or "refused" for a file that requires an SBML package
    runs: int = 0
    z: float | None = None
    y: float | None = None
    sd_error: float | None = None
    detail: str = ""


def score(counts: np.ndarray, case: Case, *, sd_allowance: float = 0.0) -> Scores:
    """Score counts of shape (replicate, time, variable).

    The suite's Y has unit variance for normal counts only. Where tails are heavier, it is divided
    by its standard error, sqrt((kurtosis - 1) / 2).
    """
    n, certain = len(counts), case.sd == 0
    deviations = (counts - case.mean) / np.where(certain, 1, case.sd)
    squares = deviations**2
    spread = np.maximum(1, squares.std(axis=0) / np.sqrt(2))
    z = np.where(certain, 0, np.sqrt(n) * deviations.mean(axis=0))
    y = np.where(certain, 0, np.sqrt(n / 2) * (squares.mean(axis=0) - 1) / spread)
    sd_error = np.where(certain, 0, deviations.std(axis=0, ddof=1) - 1)

    def side(values: np.ndarray, bounds: tuple[float, float]) -> np.ndarray:
        return (values > bounds[1]).astype(int) - (values < bounds[0])

    off = certain & (np.abs(deviations).max(axis=0) > _ROUNDING)
    sd_misses = side(y, case.sd_range) * (np.abs(sd_error) >= sd_allowance)
    return Scores(z, y, sd_error, np.array([side(z, case.mean_range) + off, sd_misses]))


def verify(
    folder: str | os.PathLike[str],
    *,
    replicates: float = 10_000,
    seed: int | None = None,
    method: str = "exact",
    **options: Any,
) -> tuple[int, list[Verdict]]:
    """The seed, and a verdict on each SBML file under `folder`. `options` go to `simulate`."""
    size = whole_number("replicates", replicates, low=100)
    seed = chosen_seed(seed)
    jobs = [_prepare(file, settings) for file, settings in _files(Path(folder).expanduser())]
    if all(isinstance(job, Verdict) and job.result == "refused" for job in jobs):
        raise InputError(f"{folder} holds no case to run, such as 00001/00001-sbml-l3v2.xml")
    verdicts = []
    with progress_bar("files", len(jobs)) as report:
        for job in jobs:
            verdicts.append(
                job if isinstance(job, Verdict) else _judge(*job, seed, size, method, options)
            )
            report(len(verdicts))
    return seed, verdicts


def _files(folder: Path) -> Iterator[tuple[Path, Path]]:
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder; name the one that holds the suite's cases")
    for file in sorted([*folder.glob("*.xml"), *folder.glob("*/*.xml")]):
        if match := re.fullmatch(r"(.+)-sbml-l\dv\d\.xml", file.name):
            yield file, file.with_name(f"{match[1]}-settings.txt")


def _prepare(file: Path, settings: Path) -> Verdict | tuple[str, Model, Case]:
    try:
        model = load(file)
    except InputError as error:
        detail = str(error).removeprefix(f"{file}: ")
        if "the sbml extra" in detail:
            raise
        # Every core case must run. The suite's later cases need the distrib package.
        result = "refused" if "the required package" in detail else "fail"
        return Verdict(file.name, result, detail=detail)
    return file.name, model, read_case(settings)


def read_case(path: Path) -> Case:
    """A settings file, and the results file beside it."""
    results = path.with_name(path.name.replace("-settings.txt", "-results.csv"))
    pairs = (line.partition(":") for line in read_text(path).split("\n"))
    settings = {key.strip(): value.strip() for key, _, value in pairs}
    rows = [row for row in csv.reader(read_text(results).split("\n")) if row]
    if settings.get("concentration"):
        raise InputError(f"{path} asks for concentrations, but only amounts are compared")

    def bounds(key: str) -> tuple[float, float]:
        low, high = map(float, settings[key].strip("()").split(","))
        return low, high

    try:
        header = [cell.strip() for cell in rows[0]]
        table = np.array(rows[1:], float).reshape(int(settings["steps"]) + 1, len(header))
        if not np.isfinite(table).all():
            raise ValueError("a value is not finite")
        variables = [variable.strip() for variable in settings["variables"].split(",")]
        mean, sd = (
            table[:, [header.index(f"{variable}-{moment}") for variable in variables]]
            for moment in ("mean", "sd")
        )
        return Case(variables, table[:, 0], mean, sd, bounds("meanRange"), bounds("sdRange"))
    except (LookupError, ValueError) as error:
        raise InputError(
            f"{path} and {results.name} are not as the suite has them ({error}); copy them again"
        ) from None


def _judge(
    file: str, model: Model, case: Case, seed: int, size: int, method: str, options: dict[str, Any]
) -> Verdict:
    def run(attempt: int) -> Scores:
        # Every file has its own random numbers, whatever else the folder holds.
        entropy = np.random.SeedSequence([seed, zlib.crc32(file.encode()), attempt])
        ensemble = simulate(
            model,
            replicates=size,
            seed=int(entropy.generate_state(1)[0]),
            t_end=case.times[-1],
            times=case.times,
            method=method,
            progress=False,
            **options,
        )
        counts = ensemble.data["counts"].sel(species=case.variables).to_numpy()
        if not np.isfinite(counts).all():
            raise SimulationError("replicates failed")
        return score(counts, case, sd_allowance=HYBRID_SD_ERROR if method == "hybrid" else 0)

    if absent := [variable for variable in case.variables if variable not in model.columns]:
        return Verdict(file, "fail", detail=f"the model does not report {absent[0]}")
    try:
        first = run(0)
        misses, runs = first.misses, 1
        while misses.any() and runs < RUNS:
            misses, runs = misses * (run(runs).misses == misses), runs + 1
    except SimulationError as error:
        return Verdict(file, "fail", detail=str(error))
    z, y, sd_error = (float(np.abs(x).max()) for x in (first.z, first.y, first.sd_error))
    if not misses.any():
        return Verdict(file, "pass", runs, z, y, sd_error)
    moment, time, variable = np.argwhere(misses)[0]
    detail = (
        f"{np.count_nonzero(misses)} point(s) missed in every run, first the "
        f"{('mean', 'sd')[moment]} of {case.variables[variable]} at time {case.times[time]:g}"
    )
    return Verdict(file, "fail", runs, z, y, sd_error, detail)
