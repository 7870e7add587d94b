"""The pages of the Python reference: a line for mkdocstrings for each public name."""

import inspect
import re

import jaxsim
import jaxsim.plot

_EXAMPLES = "The examples assume `import jaxsim`."
_OPENINGS = {
    "Functions": f"""{_EXAMPLES} These types are short for several:

| Type | Is |
| --- | --- |
| `FileName` | A string or a `pathlib.Path` |
| `Table` | A file's name, a DataFrame or a dict of columns |
| `Names` | One name or several |
| `Arms` | Values by path for each arm's name, or texts such as `"treated: dose=2"` |
| `Ranges` | `(low, high)` or `(low, high, "log")` for each path |
| `Points` | Values for each path, or a list or a DataFrame of points |
| `AnyExecutor` | A Dask client or a `concurrent.futures` executor |""",
    "Classes": f"But for `Model` and the errors, [functions](functions.md) make these. {_EXAMPLES}",
    "Plots": f"[The Python page](../python.md#plots) says what these have in common. {_EXAMPLES}",
}


def pages() -> dict[str, str]:
    """Each page's Markdown, by the name of its file."""
    classes = [name for name in jaxsim.__all__ if inspect.isclass(getattr(jaxsim, name))]
    functions = [name for name in jaxsim.__all__ if inspect.isfunction(getattr(jaxsim, name))]
    entries = {
        "Functions": [f"::: jaxsim.{name}" for name in functions],
        "Classes": [_class(name) for name in classes],
        "Plots": [f"::: jaxsim.plot.{name}" for name in jaxsim.plot.__all__],
    }
    return {
        f"{title.lower()}.md": "\n\n".join([f"# {title}", _OPENINGS[title], *lines]) + "\n"
        for title, lines in entries.items()
    }


def _class(name: str) -> str:
    """Members with a docstring are shown, unless the class's own names the public ones.

    A result's constructor is not public, and is left out.
    """
    listed = re.search(r"Its public members are ([^.]*)", getattr(jaxsim, name).__doc__)
    if not listed:
        return f"::: jaxsim.{name}\n    options:\n      merge_init_into_class: false"
    members = ", ".join(re.findall(r"`(\w+)`", listed[1]))
    return f"::: jaxsim.{name}\n    options:\n      members: [{members}]"
