"""What a drug that is cleared costs the exact method, on one thread.

Each model takes turns with the same under a drug that is held at its mean, and the ratio is the
median of the turns' own ratios.
"""

import json
import sys
import time
from typing import Any

import numpy as np

import jaxsim

_BIRTH = "0.2 / (1 + 2 * drug)"


def _document(rates: dict[str, str], **rest: Any) -> dict[str, Any]:
    return {"reactions": [{"equation": e, "rate": rate} for e, rate in rates.items()], **rest}


def _resistance() -> dict[str, Any]:
    """The model of Foo and Michor (2010)."""
    rates = {
        "X -> 2 X": f"{_BIRTH} * (1 - u) * X",
        "X -> X + Y": f"{_BIRTH} * u * X",
        "X ->": "0.18 * X",
        "Y -> 2 Y": "0.25 / (1 + 0.2 * drug) * Y",
        "Y ->": "0.15 * Y",
    }
    return _document(rates, t_end=60, species={"X": 100_000, "Y": 0}, parameters={"u": 1e-5})


def _ring(clones: int) -> dict[str, Any]:
    """Each clone feels the drug to another degree."""
    rates = {
        "X[i] -> 2 X[i]": "1.3 / (1 + drug * (0.2 + 0.2 * i / size(i))) * X[i]",
        "X[i] ->": "X[i]",
        "X[i] -> X[mod(i + 1, size(i))]": "0.1 * X[i]",
    }
    indices = {"i": {"from": 0, "to": clones - 1}}
    return _document(rates, t_end=8, indices=indices, species={"X[i]": 100}, parameters={})


def _compare(document: dict[str, Any], replicates: int, turns: int = 5) -> dict[str, float]:
    def speed(model: jaxsim.Model) -> tuple[float, float]:
        started = time.perf_counter()
        ensemble = jaxsim.simulate(model, replicates=replicates, seed=0, threads=1, progress=False)
        seconds = time.perf_counter() - started
        return ensemble.batch.events.sum() / seconds, ensemble.attrs["compile_seconds"]

    parameters = document.pop("parameters")
    held = jaxsim.Model(**document, parameters=parameters | {"drug": 1})
    cleared = jaxsim.Model(
        **document,
        parameters=parameters | {"clearance": 0.5},
        variables={"drug": {"initial": 0, "derivative": "-clearance * drug"}},
        events=[{"at": 0, "every": 4, "add": {"drug": 2}}],
    )
    found = np.array([[speed(held), speed(cleared)] for _ in range(turns + 1)])
    speeds = found[1:, :, 0]
    return {
        "held": speeds[:, 0].max() / 1e6,
        "cleared": speeds[:, 1].max() / 1e6,
        "cleared over held": float(np.median(speeds[:, 1] / speeds[:, 0])),
        "compiling, cleared (s)": found[0, 1, 1],
    }


def measure(scale: float = 1) -> list[dict[str, Any]]:
    models = {"Foo and Michor": (_resistance(), 512), "ring, 2,400 channels": (_ring(800), 10)}
    return [
        {"model": name} | _compare(document, max(1, round(size * scale)))
        for name, (document, size) in models.items()
    ]


if __name__ == "__main__":
    print(json.dumps(measure(*map(float, sys.argv[1:]))))
