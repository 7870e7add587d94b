"""The result of `simulate`."""

from __future__ import annotations

import functools
import json
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsim.engine.driver import Batch, outcome_names
from jaxsim.ensemble.statistics import outcome_rows
from jaxsim.errors import InputError
from jaxsim.model.describe import as_html
from jaxsim.model.model import Model

if TYPE_CHECKING:
    import pandas
    import xarray


class Ensemble:
    """Replicates of one model. Get one from `simulate` or `open`.

    Public: `model`, `seed`, `data` and the methods. xarray and pandas load only when these need
    them, which the command line does not.
    """

    def __init__(
        self,
        model: Model,
        batch: Batch,
        replicates: np.ndarray,
        times: np.ndarray,
        attrs: dict[str, Any],
    ) -> None:
        self.model, self.seed = model, int(attrs["seed"])
        self._batch, self._replicates, self._times, self._attrs = batch, replicates, times, attrs

    @functools.cached_property
    def data(self) -> xarray.Dataset:
        """Per replicate: `final`, `outcome`, `outcome_time`, `end_time`, `events` and `cause` (of a
        failure); with save times also `counts`, which is NaN once a replicate has stopped."""
        import xarray

        batch = self._batch
        variables: dict[str, Any] = {
            "final": (("replicate", "species"), batch.final),
            "outcome": ("replicate", np.array(outcome_names(self.model), object)[batch.outcome]),
        }
        for name in ("outcome_time", "end_time", "events", "cause"):
            variables[name] = ("replicate", getattr(batch, name))
        coords: dict[str, Any] = {"replicate": self._replicates, "species": [*self.model.columns]}
        if len(self._times):
            variables["counts"] = (("replicate", "time", "species"), batch.counts)
            coords["time"] = self._times
        return xarray.Dataset(variables, coords, self._attrs)

    def probabilities(self) -> pandas.DataFrame:
        """Per outcome: count, probability, its 95% interval from low to high, and median_time."""
        import pandas

        return pandas.DataFrame.from_dict(self._outcomes(), orient="index").rename_axis("outcome")

    def accuracy(self) -> pandas.DataFrame:
        """What `check_accuracy=True` found: estimates at both tolerances, and a 95% interval from
        low to high for their difference."""
        import pandas

        if "accuracy" not in self._attrs:
            raise InputError(
                "no check was made; simulate with method='hybrid', check_accuracy=True"
            )
        return pandas.DataFrame(json.loads(self._attrs["accuracy"])).set_index("quantity")

    def _outcomes(self) -> dict[str, dict[str, Any]]:
        batch = self._batch
        return outcome_rows(outcome_names(self.model), batch.outcome, batch.outcome_time)

    def _title(self) -> str:
        return f"{len(self._replicates):,} {self._attrs['method']} replicates, seed {self.seed}"

    def __repr__(self) -> str:
        seen = (
            f"{k} {row['probability']:.4g}" for k, row in self._outcomes().items() if row["count"]
        )
        return f"<Ensemble of {self._title()}: {', '.join(seen)}>"

    def _repr_html_(self) -> str:
        return as_html({self._title(): [{"outcome": k, **r} for k, r in self._outcomes().items()]})
