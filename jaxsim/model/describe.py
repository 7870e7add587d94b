"""A model as plain tables, for the terminal, JSON and notebooks."""

import html
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jaxsim.model.expression import evaluator

if TYPE_CHECKING:
    from jaxsim.model.model import Model

Tables = Mapping[str, Sequence[Mapping[str, Any]]]


def describe(model: "Model") -> Tables:
    """Rows of plain values under each heading; empty tables are left out."""
    value = evaluator(model.resolve())

    def given(part: object, *keys: str) -> dict[str, str]:
        return {key: str(getattr(part, key) or "") for key in keys}

    tables: Tables = {
        "species": [
            {"name": species, "initial": float(f"{value(count):.15g}")}
            | ({"genotype": model.genotypes.get(species, "")} if model.genotypes else {})
            for species, count in zip(model.species, model.initial, strict=True)
        ],
        "channels": [
            {
                "name": channel.name,
                "jump": ", ".join(f"{s} {value(step):+g}" for s, step in channel.jump),
                "propensity": str(channel.propensity),
            }
            for channel in model.channels
        ],
        "paths": [{"path": path, "value": number} for path, number in model.values.items()],
        "observables": [{"name": k, "value": str(v)} for k, v in model.observables.items()],
        "outcomes": [given(o, "name", "when", "after", "at_end") for o in model.outcomes],
        "events": [
            given(i, "name", "at", "every", "until", "when")
            | {"sets": ", ".join(f"{target} = {new}" for target, new in i.assignments)}
            for i in model.interventions
        ],
    }
    return {heading: rows for heading, rows in tables.items() if rows}


def cell_text(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else "" if value is None else str(value)


def as_html(tables: Tables) -> str:
    """Tables for a notebook, with every cell escaped."""

    def row(tag: str, cells: Any) -> str:
        inner = (f"<{tag}>{html.escape(cell_text(cell))}</{tag}>" for cell in cells)
        return f"<tr>{''.join(inner)}</tr>"

    return "".join(
        f"<table><caption>{html.escape(heading)}</caption>{row('th', rows[0])}"
        + "".join(row("td", entry.values()) for entry in rows)
        + "</table>"
        for heading, rows in tables.items()
        if rows
    )
