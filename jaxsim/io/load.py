"""Models from presets and files."""

import os
import tomllib
from pathlib import Path

from jaxsim.errors import InputError, unknown
from jaxsim.model.model import Model

_PRESETS = Path(__file__).parent / "presets"


def presets() -> list[str]:
    return sorted(path.stem for path in _PRESETS.glob("*.toml"))


def load(source: str | os.PathLike[str]) -> Model:
    """The model in a preset or a file."""
    path = _PRESETS / f"{source}.toml" if source in presets() else Path(source)
    if not path.is_file():
        raise unknown("preset or file", source, presets())
    try:
        return Model(**tomllib.loads(path.read_text(encoding="utf-8")))
    except (InputError, tomllib.TOMLDecodeError) as error:
        raise InputError(f"{source}: {error}") from None
