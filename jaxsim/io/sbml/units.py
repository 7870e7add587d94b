"""SBML's units of time and of substance. SBML never converts units, and neither does jaxsim."""

from typing import Any

import libsbml

from jaxsim.io.sbml.write import SECONDS


def time_unit(model: Any) -> str:
    key = model.getTimeUnits() if model.getLevel() > 2 else "time"
    kind, size = _simple(model, key)
    named = (unit for unit, seconds in SECONDS.items() if abs(size / seconds - 1) < 1e-9)
    return next(named, "") if kind == "second" else ""


def amount_unit(model: Any) -> str:
    """The unit of the first species that is declared not to be counted, or ""."""
    default = model.getSubstanceUnits() if model.getLevel() > 2 else "substance"
    used = (species.getSubstanceUnits() or default for species in model.getListOfSpecies())
    for key in dict.fromkeys(used):
        kind, size = _simple(model, key)
        if kind and not (kind in ("item", "dimensionless") and size == 1):
            return kind if size == 1 else f"{size:g} {kind}"
    return ""


def _simple(model: Any, key: str) -> tuple[str, float]:
    """A unit as a multiple of a base unit; "" where the file does not say."""
    definition = model.getUnitDefinition(key)
    if definition is None:
        return ("" if key in ("time", "substance") else key), 1.0
    if definition.getNumUnits() != 1 or abs((unit := definition.getUnit(0)).getScale()) > 300:
        return key, 1.0
    return libsbml.UnitKind_toString(unit.getKind()), unit.getMultiplier() * 10.0 ** unit.getScale()
