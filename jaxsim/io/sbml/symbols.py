"""The ids of an SBML model: what each means in a formula, and what it starts at.

A species of the network is always an amount. Where SBML's symbol means a concentration, it is read
as amount / compartment.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from jaxsim.errors import InputError, shorten, unknown
from jaxsim.io.names import RESERVED, Names
from jaxsim.io.sbml.mathml import MathReader, numeric
from jaxsim.model import limits
from jaxsim.model.expression import (
    TIME,
    Expr,
    call,
    name,
    number,
    product,
)
from jaxsim.model.parser import check_name


@contextmanager
def reading(element: Any) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        label = f"{element.getElementName()} {shorten(element.getId())}".strip()
        raise InputError(f"line {element.getLine()}: {label}: {error}") from None


def finite(value: float, what: str) -> Expr:
    if not math.isfinite(value):
        raise InputError(f"it has no finite {what}; give it one")
    return number(value)


class Symbols:
    """`own` maps ids to network names. `notes` are for the user."""

    def __init__(self, model: Any) -> None:
        self.model, self.notes = model, list[str]()
        self.math = MathReader(model.getListOfFunctionDefinitions())
        self.species = {s.getId(): s for s in model.getListOfSpecies()}
        self.compartments = {c.getId(): c for c in model.getListOfCompartments()}
        self.reactions = {r.getId(): r for r in model.getListOfReactions()}
        self.elements = self._index()
        self.names = Names(self.elements)
        self.own = {k: self.names.fresh(k) if k in RESERVED else k for k in self.elements}
        self.notes += [f"{k} is renamed {v}" for k, v in self.own.items() if k != v]
        self.rules = self.by_target(model.getListOfRules(), "getVariable")
        self.starts = self.by_target(model.getListOfInitialAssignments(), "getSymbol")
        self.assigned = {*self.rules, *self.starts} | {
            assignment.getVariable()
            for event in model.getListOfEvents()
            for assignment in event.getListOfEventAssignments()
        }
        self.used: set[str] = set()

    def _index(self) -> dict[str, Any]:
        """Everything that a formula can name, by id."""
        model, found = self.model, {}
        limits.within("paths", model.getNumParameters(), limits.PATHS)
        limits.within("events", model.getNumEvents(), limits.RULES)
        references = (
            reference
            for reaction in self.reactions.values()
            for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
            if reference.isSetId() and model.getLevel() > 2
        )
        for element in (
            *model.getListOfCompartments(),
            *model.getListOfSpecies(),
            *model.getListOfParameters(),
            *model.getListOfReactions(),
            *references,
        ):
            with reading(element):
                if element.getId() in found:
                    raise InputError("this id is used twice; rename one")
                if element.getId() not in RESERVED:
                    check_name(element.getId())
            found[element.getId()] = element
        return found

    def by_target(self, assignments: Iterable[Any], getter: str) -> dict[str, Any]:
        """Rules or assignments by the id that they set. Without a formula they have no effect."""
        found = {}
        for assignment in assignments:
            key = getattr(assignment, getter)()
            with reading(assignment):
                if key not in self.elements or key in self.reactions:
                    raise unknown("variable", key, self.elements.keys() - self.reactions.keys())
                if key in found or (getter == "getSymbol" and key in self.rules):
                    raise InputError(f"{key} is assigned twice; keep one")
            if assignment.isSetMath():
                found[key] = assignment
        return found

    def symbol(self, key: str) -> Expr:
        """What an id means in a formula."""
        if key not in self.elements:
            if key in ("t", TIME):  # as GillesPy2 writes it
                self.notes.append(f"{key} is not declared, and is read as time")
                return name(TIME)
            raise unknown("id", key, self.elements)
        self.used.add(key)
        size = self.size(key)
        return name(self.own[key]) if size is None else call("/", name(self.own[key]), size)

    def size(self, key: str) -> Expr | None:
        """The compartment's size, if the id stands for a concentration."""
        species = self.species.get(key)
        if species is None or species.getHasOnlySubstanceUnits():
            return None
        compartment = self._compartment(species)
        if compartment.getSpatialDimensionsAsDouble() == 0:
            return None
        return self.symbol(compartment.getId())

    def _compartment(self, species: Any) -> Any:
        if species.getCompartment() not in self.compartments:
            raise unknown("compartment", species.getCompartment(), self.compartments)
        return self.compartments[species.getCompartment()]

    def number(self, holder: Any) -> Expr:
        return numeric(self.math.read(holder.getMath(), self.symbol))

    def new_value(self, key: str, holder: Any) -> Expr:
        """The value that a rule or an assignment gives; for a species, the amount."""
        with reading(holder):
            return product(filter(None, [self.number(holder), self.size(key)]))

    def starting_values(self) -> dict[str, Expr]:
        """By network name, for all that has no rule. Call it once every formula has been read."""
        given = {key: self.new_value(key, start) for key, start in self.starts.items()}
        # Species come first, since a concentration puts its compartment to use.
        for key, species in self.species.items():
            if key not in self.rules and key not in given:
                with reading(species):
                    given[key] = self._amount(species)
        values = {}
        for key, element in self.elements.items():
            if key not in self.rules and key not in self.reactions:
                with reading(element):
                    needed = key in self.used or key in self.assigned
                    if value := given.get(key) or self._attribute(key, element, needed):
                        values[self.own[key]] = value
        return values

    def _amount(self, species: Any) -> Expr:
        if species.isSetInitialConcentration():
            size = self.symbol(self._compartment(species).getId())
            return product([finite(species.getInitialConcentration(), "concentration"), size])
        given = species.getInitialAmount() if species.isSetInitialAmount() else math.nan
        return finite(given, "initial amount")

    def _attribute(self, key: str, element: Any, needed: bool) -> Expr | None:
        """None for what nothing uses, and so would only clutter the model's paths."""
        if key in self.compartments:
            if needed and not element.isSetSize():
                self.notes.append(f"the compartment {key} has no size, and is given size 1")
                return number(1)
            return finite(element.getSize(), "size") if needed else None
        if element.getElementName() != "parameter":
            return finite(element.getStoichiometry(), "stoichiometry") if needed else None
        value = element.getValue() if element.isSetValue() else math.nan
        return finite(value, "value") if needed or math.isfinite(value) else None
