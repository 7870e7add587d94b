"""An ensemble's summary: as the JSON document of `jaxsim run`, and as its tables."""

import json
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsim.cli.output import print_table
from jaxsim.ensemble.result import Ensemble
from jaxsim.ensemble.statistics import moments
from jaxsim.model.parts import FAILED, UNDECIDED


def ensemble_report(ensemble: Ensemble) -> dict[str, Any]:
    batch, attrs, columns = ensemble._batch, ensemble._attrs, ensemble.model.columns
    _, mean, sd = moments(batch.final)
    low, high = np.fmin.reduce(batch.final), np.fmax.reduce(batch.final)
    report = {
        "replicates": len(batch.outcome),
        **{key: attrs[key] for key in ("seed", "method", "backend", "time_unit")},
        "events": sum(batch.events.tolist()),
        "seconds": {"compile": attrs["compile_seconds"], "run": attrs["run_seconds"]},
        "outcomes": ensemble._outcomes(),
        "failures": dict(Counter(cause for cause in batch.cause if cause)),
        "final": {
            name: {"mean": mean[i], "sd": sd[i], "min": low[i], "max": high[i]}
            for i, name in enumerate(columns)
        },
    }
    if len(ensemble._times):
        running, mean, sd = moments(batch.counts)
        report["time"], report["running"] = ensemble._times, running[:, 0]
        report["mean"] = dict(zip(columns, mean.T, strict=True))
        report["sd"] = dict(zip(columns, sd.T, strict=True))
    if "accuracy" in attrs:
        report["accuracy"] = json.loads(attrs["accuracy"])
    return report


def outcome_table(
    outcomes: Mapping[str, Mapping[str, Any]], time_unit: str
) -> list[dict[str, Any]]:
    """Rows for the terminal, with as many digits as the interval warrants."""
    rows = []
    for name, row in outcomes.items():
        if row["count"] or name not in (UNDECIDED, FAILED):
            digits = max(4, 1 - int(np.floor(np.log10(row["high"] - row["low"])) + 1))
            median = float(f"{row['median_time']:.4g}")
            rows.append(
                {
                    "outcome": name,
                    "count": row["count"],
                    "probability": f"{row['probability']:.{digits}f}",
                    "95% interval": f"{row['low']:.{digits}f} to {row['high']:.{digits}f}",
                    f"median {time_unit or 'time'}": median,
                }
            )
    return rows


def print_report(report: Mapping[str, Any]) -> None:
    print(
        f"{report['model']}: {report['replicates']:,} {report['method']} replicates, "
        f"seed {report['seed']}\n"
    )
    if len(report["outcomes"]) > 2 or report["failures"]:
        print_table(outcome_table(report["outcomes"], report["time_unit"]))
    print_table([{"final count": name, **row} for name, row in report["final"].items()])
    if "time" in report:
        rows = [
            {"time": time, "running": report["running"][k]}
            | {f"{s} {name}": report[s][name][k] for name in report["mean"] for s in ("mean", "sd")}
            for k, time in enumerate(report["time"])
        ]
        print_table(rows, "Counts in the replicates still running")
    if "accuracy" in report:
        print_table(report["accuracy"], "Against a tighter tolerance (95% interval: low to high)")
    seconds = report["seconds"]
    print(
        f"{report['events']:.3g} events in {seconds['run']:.2f} s on {report['backend']}, "
        f"after {seconds['compile']:.2f} s of compiling"
    )
