"""The result of `simulate`."""

from __future__ import annotations

import functools
import json
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsim.engine.driver import Batch, outcome_names
from jaxsim.ensemble import formats
from jaxsim.ensemble.statistics import outcome_rows
from jaxsim.ensemble.survival import Curves, chosen_outcomes
from jaxsim.errors import InputError
from jaxsim.model.describe import as_html
from jaxsim.model.grid import save_times
from jaxsim.model.model import Model

if TYPE_CHECKING:
    import pandas
    import xarray

_PER_REPLICATE = ("outcome_time", "end_time", "events", "cause")
_CSV_ROWS = 2**16  # at a time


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

    @classmethod
    def _from_arrays(
        cls,
        model: Model,
        arrays: Mapping[str, np.ndarray],
        replicates: np.ndarray,
        times: np.ndarray,
        attrs: dict[str, Any],
    ) -> Ensemble:
        """From the variables of `data`, in which outcomes are names."""
        number = {name: k for k, name in enumerate(outcome_names(model))}
        batch = Batch(
            final=arrays["final"],
            outcome=np.array([number[name] for name in arrays["outcome"]], np.int32),
            counts=arrays["counts"] if len(times) else arrays["final"][:, None][:, :0],
            **{name: arrays[name] for name in _PER_REPLICATE},
        )
        return cls(model, batch, replicates, times, attrs)

    @classmethod
    def _from_data(cls, model: Model, data: xarray.Dataset) -> Ensemble:
        ordered = data.sel(species=list(model.columns)).transpose("replicate", ..., "species")
        arrays = {str(name): variable.values for name, variable in ordered.items()}
        times = data["time"].values if "time" in data else np.empty(0)
        return cls._from_arrays(model, arrays, data["replicate"].values, times, data.attrs)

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
        for name in _PER_REPLICATE:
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

    def survival(
        self, outcomes: str | Iterable[str] | None = None, *, times: Any = None
    ) -> pandas.DataFrame:
        """Per time: the probability that none of the outcomes has happened, its pointwise 95% band
        from low to high, and how many replicates are at_risk.

        By default the outcomes are all that have a `when`, and the times those of the steps.
        """
        curves, grid = self._curves(times)
        numbers = chosen_outcomes(self.model, outcomes).values()
        return _by_time(curves.survival(numbers, grid) | {"at_risk": curves.at_risk(grid)}, grid)

    def incidence(
        self, outcomes: str | Iterable[str] | None = None, *, times: Any = None
    ) -> pandas.DataFrame:
        """Per outcome and time: the probability that it has happened, and its band; see
        `survival`. Other outcomes compete with it."""
        import pandas

        curves, grid = self._curves(times)
        tables = {
            name: _by_time(curves.incidence([k], grid), grid)
            for name, k in chosen_outcomes(self.model, outcomes).items()
        }
        return pandas.concat(tables, names=["outcome"])

    def save(self, path: formats.FileName, *, force: bool = False) -> None:
        """Write NetCDF (.nc) for `jaxsim.open`, or CSV (.csv) with a row per replicate and time."""
        formats.write(path, force, lambda: self.data, self._table)

    def accuracy(self) -> pandas.DataFrame:
        """What `check_accuracy=True` found: estimates at both tolerances, and a 95% interval from
        low to high for their difference."""
        import pandas

        if "accuracy" not in self._attrs:
            raise InputError(
                "no check was made; simulate with method='hybrid', check_accuracy=True"
            )
        return pandas.DataFrame(json.loads(self._attrs["accuracy"])).set_index("quantity")

    def _curves(self, times: Any) -> tuple[Curves, np.ndarray]:
        curves = Curves(self.model, self._batch)
        return curves, curves.steps() if times is None else save_times(self.model.t_end, times)

    def _table(self) -> Iterator[formats.Columns]:
        batch, species = self._batch, self.model.columns
        names = np.array(outcome_names(self.model), object)
        step = max(1, _CSV_ROWS // max(1, len(self._times)))
        for first in range(0, len(self._replicates), step):
            rows = np.s_[first : first + step, None]
            columns = {"seed": self.seed, "replicate": self._replicates[rows]}
            columns["outcome"] = names[batch.outcome[rows]]
            columns |= {name: getattr(batch, name)[rows] for name in _PER_REPLICATE}
            columns |= {f"final.{s}": batch.final[rows][..., i] for i, s in enumerate(species)}
            if len(self._times):
                columns["time"], counts = self._times, batch.counts[rows[0]]
                columns |= {f"counts.{s}": counts[..., i] for i, s in enumerate(species)}
            yield columns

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


def _by_time(columns: Mapping[str, np.ndarray], times: np.ndarray) -> pandas.DataFrame:
    import pandas

    return pandas.DataFrame(columns, pandas.Index(times, name="time"))
