"""`jaxsim ode`."""

from typing import Annotated, Any, Literal

from cyclopts import Parameter

from jaxsim.cli import options as opt
from jaxsim.cli.figure import check_plot, figure
from jaxsim.cli.output import print_json, print_table

_TABLE_INTERVALS = 20


def ode(
    model: opt.ModelName,
    /,
    *,
    settings: opt.Set = None,
    t_end: opt.TEnd = None,
    save_every: opt.SaveEvery = None,
    units: Annotated[
        Literal["count", "density"], Parameter(help="A density is a count over K.")
    ] = "count",
    tolerance: Annotated[
        float | None, Parameter(help="The relative error allowed in one step (1e-8).")
    ] = None,
    max_steps: Annotated[
        float | None, Parameter(help="The steps after which the solve fails (1e6).")
    ] = None,
    plot: opt.Plot = None,
    force: opt.Force = False,
    json: opt.Json = False,
) -> None:
    """Solve the ODE that is the model's large-population limit."""
    loaded = opt.load_model(model, settings, t_end)
    check_plot(plot, force)

    from jaxsim.limit.solve import VARIABLES, solve

    given = {"tolerance": tolerance, "max_steps": max_steps}
    options: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
    solved = solve(loaded, save_every=save_every, units=units, **options)
    amounts = solved[VARIABLES[units]]
    if json:
        columns = dict(zip(loaded.columns, amounts.values.T, strict=True))
        print_json({"model": model, "time": solved.time.values, VARIABLES[units]: columns})
    else:
        shown = amounts if save_every else amounts[:: len(amounts) // _TABLE_INTERVALS]
        rows = zip(shown.time.values, shown.values, strict=True)
        print_table(
            [{"time": t, **dict(zip(loaded.columns, row, strict=True))} for t, row in rows],
            VARIABLES[units].capitalize(),
        )
    if plot:
        from jaxsim.plot.deterministic import solution

        with figure(plot) as (ax,):
            solution(solved, ax=ax)
