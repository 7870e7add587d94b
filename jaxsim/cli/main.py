"""The `jaxsim` command: its subcommands and its exit codes."""

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from cyclopts import App, CycloptsError, Parameter

from jaxsim.errors import InputError, SimulationError, unknown
from jaxsim.version import __version__

# Each is a function of that name in the module of that name. A module imports JAX only inside
# its function, so that `--help` is quick.
COMMANDS = (
    "run",
    "models",
    "show",
    "ode",
    "equilibria",
    "invasion",
    "evolve",
    "sweep",
    "rare",
    "fit",
    "optimize",
    "convert",
    "verify",
    "paper",
)


def _app(arguments: Sequence[str]) -> App:
    app = App(
        name="jaxsim",
        help="Ensemble simulation of stochastic population models. Start with `jaxsim models`.",
        version=__version__,
        default_parameter=Parameter(negative=()),
        result_action="return_value",
        suppress_keyboard_interrupt=False,
    )
    wanted = arguments[0] if arguments and not arguments[0].startswith("-") else None
    if wanted and wanted not in COMMANDS:
        raise unknown("command", wanted, COMMANDS)
    for rank, command in enumerate([wanted] if wanted else COMMANDS):
        function = getattr(import_module(f"jaxsim.cli.{command}"), command)
        app.command(function, name=command, sort_key=rank)
    return app


def _say(label: str, message: object) -> None:
    print(f"jaxsim: {label}: {message}", file=sys.stderr)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _say("warning", message)


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit 0 on success, 1 if a computation failed, 2 on bad input and 130 on Ctrl-C."""
    arguments = sys.argv[1:] if arguments is None else list(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            code = _app(arguments)(arguments, exit_on_error=False, print_error=False)
        sys.stdout.flush()
        return code or 0
    except (InputError, CycloptsError) as error:
        _say("error", error)
        return 2
    except BrokenPipeError:
        # The reader has gone, as with `| head`. Keep Python from complaining at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (SimulationError, OSError) as error:
        _say("error", error)
        return 1
    except KeyboardInterrupt as interrupt:
        _say("stopped", str(interrupt) or "interrupted")
        return 130
