"""`jaxsim verify`."""

from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from jaxsim.cli.options import Backend, Json, Method, Replicates, Seed, Threads
from jaxsim.cli.output import print_json, print_table

_HEADINGS = {"z": "largest |Z|", "y": "largest |Y|", "sd_error": "largest sd error"}


def verify(
    folder: Annotated[Path, Parameter(help="The suite's cases, or one of them.")],
    /,
    *,
    replicates: Replicates = 10_000,
    seed: Seed = None,
    method: Method = "exact",
    backend: Backend = "auto",
    threads: Threads = None,
    json: Json = False,
) -> int:
    """Run the Discrete Stochastic Model Test Suite, and exit 1 if a file fails."""
    from jaxsim.studies import dsmts

    seed, verdicts = dsmts.verify(
        folder, replicates=replicates, seed=seed, method=method, backend=backend, threads=threads
    )
    rows = list(map(asdict, verdicts))
    tally = Counter(verdict.result for verdict in verdicts)
    if json:
        settings = {"replicates": int(replicates), "seed": seed, "method": method}
        print_json({"passed": not tally["fail"], **settings, "backend": backend, "files": rows})
    else:
        print_table([dict(map(_cell, row, row.values())) for row in rows])
        print(
            f"{tally['pass']} passed, {tally['fail']} failed, {tally['refused']} refused "
            f"({int(replicates):,} replicates, {method} method, seed {seed})"
        )
    return 1 if tally["fail"] else 0


def _cell(key: str, value: object) -> tuple[str, object]:
    return _HEADINGS.get(key, key), round(value, 3) if isinstance(value, float) else value
