"""Options that several commands share."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from jaxsim.engine.backends import BACKENDS
from jaxsim.engine.methods import METHODS
from jaxsim.errors import InputError

if TYPE_CHECKING:
    from jaxsim.model.model import Model

# In a help text PATH is the address of a number. cyclopts 4 shows no placeholders, and takes none.
File = Annotated[
    Path | None, Parameter(metavar="FILE") if hasattr(Parameter, "metavar") else Parameter()
]
ModelName = Annotated[str, Parameter(help="A preset (see `jaxsim models`), a TOML file or SBML.")]
Set = Annotated[
    list[str] | None,
    Parameter(name="--set", help="PATH=VALUE, repeatable. `jaxsim show` lists the paths."),
]
TEnd = Annotated[float | None, Parameter(help="The end time, in place of the model's.")]
SaveEvery = Annotated[float | None, Parameter(help="Save the counts at this interval.")]
Json = Annotated[bool, Parameter(name="--json", help="Print JSON in place of tables.")]
Plot = Annotated[File, Parameter(help="Draw the result to this PNG, PDF or SVG file.")]
Species = Annotated[
    list[str] | None,
    Parameter(help="What --plot draws: a species, variable or observable, or 'a + b'. Repeatable."),
]
Force = Annotated[bool, Parameter(help="Overwrite existing output files.")]
Seed = Annotated[int | None, Parameter(help="Drawn and printed if not given.")]
Replicates = Annotated[float, Parameter(help="The number of replicates.")]
Method = Annotated[str, Parameter(help=f"One of {', '.join(METHODS)}; hybrid leaps large counts.")]
Backend = Annotated[
    str, Parameter(help=f"One of {', '.join(BACKENDS)}; or auto: simd, and a GPU for long jobs.")
]
Threads = Annotated[int | None, Parameter(help="CPU threads; all cores if not given.")]
Given = Annotated[
    str | None,
    Parameter(help="Count only replicates with these outcomes: 'a or b', '*relapse', 'not a'."),
]
Since = Annotated[
    str | None,
    Parameter(help="Count times from this event's first firing, in the replicates that get there."),
]


def assignments(option: str, items: Iterable[str] | None, form: str) -> dict[str, str]:
    """Split repeated `--option PATH=TEXT` arguments."""
    found: dict[str, str] = {}
    for item in items or ():
        path, _, text = (part.strip() for part in item.partition("="))
        if not path or not text:
            raise InputError(f"{option} {item!r}: write it as {form}")
        if path in found:
            raise InputError(f"{option} gives {path} twice; keep one")
        found[path] = text
    return found


def check_not_set(paths: Iterable[str], settings: list[str] | None, t_end: float | None) -> None:
    fixed = {*assignments("--set", settings, ""), *(() if t_end is None else ["t_end"])}
    if both := fixed.intersection(paths):
        raise InputError(f"{min(both)} is both set and varied; keep one")


def load_model(source: str, settings: list[str] | None, t_end: float | None = None) -> "Model":
    """The model named on the command line, with `--set` and `--t-end` applied."""
    from jaxsim.io.load import load

    values: dict[str, float | str] = {}
    for path, text in assignments("--set", settings, "PATH=VALUE").items():
        try:
            values[path] = float(text)
        except ValueError:
            values[path] = text
    if t_end is not None:
        if "t_end" in values:
            raise InputError("give --t-end or --set t_end, not both")
        values["t_end"] = t_end
    model = load(source)
    return model.with_values(values) if values else model
