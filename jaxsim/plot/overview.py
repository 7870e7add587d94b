"""What `jaxsim run --plot` draws."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jaxsim.ensemble.result import Ensemble
from jaxsim.ensemble.simulate import simulate
from jaxsim.plot import ensembles, outcomes

_REPLAYED = 60


def panels(ensemble: Ensemble) -> list[Callable[..., Any]]:
    """Functions of `ax`. If no counts were saved, the first replicates are run again for them."""
    model, data = ensemble.model, ensemble.data
    saved = ensemble
    if "counts" not in data:
        keys = ("seed", "method", "tolerance", "backend", "max_events")
        options: dict[str, Any] = {key: data.attrs.get(key) for key in keys}
        saved = simulate(
            model,
            replicates=data["replicate"].values[:_REPLAYED].tolist(),
            times=np.linspace(0, float(data["end_time"].max()) or model.t_end, 401),
            stop=bool(data.attrs["stop"]),
            **options,
        )
    drawings: list[Callable[..., Any]] = [partial(ensembles.replicates, saved)]
    drawings.append(partial(ensembles.bands, saved, model.columns[:14]))
    if model.outcomes:
        drawings.append(partial(outcomes.probabilities, ensemble))
    return drawings
