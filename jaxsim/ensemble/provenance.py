"""What a result records of how it was made: enough to make it again."""

import json
import platform
from importlib.metadata import version
from typing import Any

from jaxsim.engine.driver import Engine
from jaxsim.version import __version__

FORMAT_VERSION = 1


def provenance(kind: str, engine: Engine, seed: int) -> dict[str, Any]:
    """Attributes that NetCDF can hold. `model` is JSON, for `Model(**json.loads(...))`."""
    options = engine.options
    versions = {"jaxsim": __version__, "python": platform.python_version()}
    versions |= {package: version(package) for package in ("jax", "llvmlite", "numpy")}
    return {
        "format": f"jaxsim {kind}",
        "format_version": FORMAT_VERSION,
        "model": json.dumps(engine.model.to_dict()),
        "time_unit": engine.model.time_unit,
        "seed": seed,
        "method": options.method,
        **({"tolerance": options.epsilon} if options.method == "hybrid" else {}),
        "backend": engine.backend,
        "stop": int(options.stop),
        "max_events": options.budget,
        "versions": json.dumps(versions),
        "compile_seconds": engine.seconds["compile"],
        "run_seconds": engine.seconds["run"],
    }
