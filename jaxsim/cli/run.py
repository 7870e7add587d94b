"""`jaxsim run`."""

from typing import Annotated

from cyclopts import Parameter

from jaxsim.cli import long_runs
from jaxsim.cli import options as opt
from jaxsim.cli.figure import check_plot, figure
from jaxsim.cli.output import print_json


def run(
    model: opt.ModelName,
    /,
    *,
    replicates: long_runs.Replicates = None,
    precision: long_runs.Precision = None,
    seed: opt.Seed = None,
    settings: opt.Set = None,
    t_end: opt.TEnd = None,
    save_every: opt.SaveEvery = None,
    no_stop: long_runs.NoStop = False,
    method: opt.Method = "exact",
    tolerance: opt.Tolerance = None,
    check_accuracy: Annotated[
        bool, Parameter(help="Also run the hybrid at a tighter tolerance, and show the difference.")
    ] = False,
    backend: opt.Backend = "auto",
    threads: opt.Threads = None,
    max_events: opt.MaxEvents = None,
    scheduler: long_runs.Scheduler = None,
    out: long_runs.Out = None,
    plot: opt.Plot = None,
    force: opt.Force = False,
    json: opt.Json = False,
) -> int:
    """Estimate outcome probabilities from an ensemble of replicates."""
    loaded = opt.load_model(model, settings, t_end)
    check_plot(plot, force)

    from jaxsim.cli.report import ensemble_report, print_report
    from jaxsim.ensemble.simulate import simulate

    with long_runs.cluster(scheduler) as executor:
        ensemble = simulate(
            loaded,
            replicates=replicates,  # type: ignore[arg-type]
            precision=precision,
            seed=seed,
            save_every=save_every,
            stop=not no_stop,
            method=method,
            tolerance=tolerance,
            check_accuracy=check_accuracy,
            backend=backend,
            threads=threads,
            max_events=max_events,
            out=out,
            force=force,
            executor=executor,
        )
    report = {"model": model, **ensemble_report(ensemble)}
    if json:
        print_json(report)
    else:
        print_report(report)
    if plot:
        from jaxsim.plot.overview import panels

        drawings = panels(ensemble)
        with figure(plot, len(drawings)) as axes:
            for draw, ax in zip(drawings, axes, strict=True):
                draw(ax=ax)
    return 1 if report["failures"] else 0
