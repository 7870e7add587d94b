"""An SBML model as a network document."""

import functools
import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from jaxsim.errors import InputError, unknown
from jaxsim.io.network import as_value, equation_text
from jaxsim.io.sbml import units
from jaxsim.io.sbml.document import parse_document
from jaxsim.io.sbml.events import Event, as_table, in_firing_order, on_the_clock
from jaxsim.io.sbml.mathml import logical, numeric
from jaxsim.io.sbml.signs import Signs
from jaxsim.io.sbml.symbols import Symbols, finite, reading
from jaxsim.model.expression import (
    TIME,
    ZERO,
    Expr,
    dependency_order,
    evaluate,
    name,
    number,
    product,
    substitute,
)
from jaxsim.model.model import Model

Term = tuple[str, Expr]  # a species and its multiplicity


def read_sbml(text: str) -> Model:
    document = parse_document(text)  # owns the memory of every libsbml object below
    translation = _Translation(document.getModel())
    model = Model(**translation.document())
    for note in dict.fromkeys(translation.ids.notes):
        warnings.warn(note, stacklevel=3)
    return model


class _Translation:
    def __init__(self, model: Any) -> None:
        self.model, self.ids = model, Symbols(model)
        # By network name. `formulas` hold at all times, and `values` at the start only.
        self.formulas: dict[str, Expr] = {}
        self.values: dict[str, Expr] = {}
        self._timed = {TIME}  # and the formulas that depend on it

    def document(self) -> dict[str, Any]:
        for key, rule in self.ids.rules.items():
            self.formulas[self.ids.own[key]] = self.ids.new_value(key, rule)
        laws = {key: self._law(reaction) for key, reaction in self.ids.reactions.items()}
        sides = {key: self._sides(reaction) for key, reaction in self.ids.reactions.items()}
        events = [e for e in map(self._event, self.model.getListOfEvents()) if e is not None]
        self.values = self.ids.starting_values() | self.values
        self.formulas |= {self.ids.own[key]: laws[key] for key in laws if key in self.ids.used}
        if self.model.getNumConstraints():
            self.ids.notes.append("SBML constraints are not checked; write them as [outcomes]")

        species = dict.fromkeys(
            self.ids.own[key] for key in self.ids.species if key not in self.ids.rules
        )
        if not species:
            raise InputError("every species has a rule, or there is none; write it as reactions")
        observables = self._observables(species)
        self._freeze_starts(species, observables)
        constants = {k: v for k, v in self.formulas.items() if k not in observables}
        parameters = {k: v for k, v in self.values.items() if k not in species} | constants
        for event in events:
            event.trigger = on_the_clock(self._with_time_written_out(event.trigger))
        events = in_firing_order(
            events,
            functools.partial(self._inputs, definitions=self.formulas),
            lambda wanted: self._new(parameters, wanted, ZERO),
        )
        self._keep_starts(events, parameters)
        definitions = parameters | observables
        signs = Signs(definitions, dependency_order(definitions))
        document = {
            "description": self.model.getName() or self.model.getId(),
            "time_unit": units.time_unit(self.model),
            "amount_unit": units.amount_unit(self.model),
            "continuous": True,
            "parameters": {key: as_value(value) for key, value in parameters.items()},
            "observables": {key: as_value(value) for key, value in observables.items()},
            "reactions": [self._table(k, laws[k], sides[k], signs, parameters) for k in laws],
            "events": [as_table(event, as_value) for event in events],
        }
        kept = {key: value for key, value in document.items() if value}
        return kept | {"species": {key: as_value(self.values[key]) for key in species}}

    def _new(self, table: dict[str, Expr], wanted: str, value: Expr) -> str:
        key = self.ids.names.fresh(wanted)
        table[key] = value
        return key

    def _law(self, reaction: Any) -> Expr:
        law, local = reaction.getKineticLaw(), {}
        for parameter in map(law.getParameter, range(law.getNumParameters())):
            key = parameter.getId()
            with reading(parameter):
                if key in local:
                    raise InputError("this id is used twice; rename one")
                value = finite(
                    parameter.getValue() if parameter.isSetValue() else math.nan, "value"
                )
            local[key] = name(self._new(self.values, f"{reaction.getId()}_{key}", value))
        with reading(reaction):
            return numeric(
                self.ids.math.read(law.getMath(), lambda k: local.get(k) or self.ids.symbol(k))
            )

    def _sides(self, reaction: Any) -> tuple[list[Term], list[Term]]:
        left: list[Term] = []
        right: list[Term] = []
        for references, side, opposite in (
            (reaction.getListOfReactants(), left, right),
            (reaction.getListOfProducts(), right, left),
        ):
            for reference in references:
                with reading(reference):
                    if (term := self._term(reaction, reference)) is None:
                        continue
                if term[1].op == "number" and term[1].value < 0:
                    opposite.append((term[0], number(-term[1].value)))
                else:
                    side.append(term)
        return left, right

    def _term(self, reaction: Any, reference: Any) -> Term | None:
        """None for a boundary species, which reactions do not change."""
        key = reference.getSpecies()
        if key not in self.ids.species:
            raise unknown("species", key, self.ids.species)
        species = self.ids.species[key]
        if species.getBoundaryCondition():
            return None
        if key in self.ids.rules or species.getConstant():
            raise InputError(
                f"{key} is constant or has a rule, so reactions cannot change it; "
                'set its boundaryCondition to "true"'
            )
        formula = reference.getStoichiometryMath()
        if formula is not None and formula.isSetMath():
            count = self.ids.number(formula)
        elif reference.getId() in self.ids.assigned and self.model.getLevel() > 2:
            count = self.ids.symbol(reference.getId())
        else:
            count = finite(reference.getStoichiometry(), "stoichiometry")
            count = number(count.value / (reference.getDenominator() or math.nan))
        if factor := species.getConversionFactor() or self.model.getConversionFactor():
            count = product([count, self.ids.symbol(factor)])
        if not count.names:
            count = finite(evaluate(count, {}), "stoichiometry")
        elif count.op != "name" or count.value in self.ids.species:
            count = name(self._new(self.formulas, f"{reaction.getId()}_{key}_count", count))
        return self.ids.own[key], count

    def _table(
        self,
        key: str,
        law: Expr,
        sides: tuple[list[Term], list[Term]],
        signs: Signs,
        parameters: Mapping[str, Expr],
    ) -> dict[str, Any]:
        reaction = self.ids.reactions[key]
        with reading(reaction):
            for species, count in (*sides[0], *sides[1]):
                if count.op == "name" and count.value not in parameters:
                    raise InputError(
                        f"the stoichiometry of {species} depends on species or on time; "
                        "make it a number or a formula of parameters"
                    )
            if not self._timed.isdisjoint(law.names):
                raise InputError(
                    "its rate depends on time, which is not simulated; "
                    "change a parameter in steps with events"
                )
        table = {"name": self.ids.own[key], "equation": equation_text(*sides), "rate": str(law)}
        reactants: dict[str, float] = {}
        for species, count in sides[0]:
            reactants[species] = reactants.get(species, 0) + (0 if count.names else count.value)
        is_net = reaction.getReversible() and signs.may_be_negative(law, reactants)
        return table | ({"reversible": True} if is_net else {})

    def _event(self, event: Any) -> Event | None:
        """None for an event that can have no effect."""
        trigger = event.getTrigger()
        found = self.ids.by_target(event.getListOfEventAssignments(), "getVariable")
        if trigger is None or not trigger.isSetMath() or not found:
            return None
        assignments = {
            self.ids.own[key]: self.ids.new_value(key, value) for key, value in found.items()
        }
        with reading(event):
            for key in found:
                if key in self.ids.rules:
                    raise InputError(f"{key} has a rule, so an event cannot set it; keep one")
                size = self.ids.size(key)
                if size is not None and not self._inputs(size, self.formulas).isdisjoint(
                    assignments
                ):
                    raise InputError(
                        f"it sets both the concentration of {key} and the size of its "
                        "compartment; use two events"
                    )
            priority = event.getPriority()
            ranked = priority is not None and priority.isSetMath() and self.model.getNumEvents() > 1
            return Event(
                self.ids.names.fresh(event.getId() or "event"),
                logical(self.ids.math.read(trigger.getMath(), self.ids.symbol)),
                assignments,
                at_start=not trigger.getInitialValue(),
                persistent=trigger.getPersistent(),
                uses_trigger_time=event.getUseValuesFromTriggerTime(),
                priority=self._priority(self.ids.number(priority)) if ranked else None,
            )

    @staticmethod
    def _priority(formula: Expr) -> float:
        if formula.names:
            raise InputError("its priority is not a plain number; make it one")
        return float(finite(evaluate(formula, {}), "priority").value)

    def _observables(self, species: Iterable[str]) -> dict[str, Expr]:
        """The formulas of species, of the state or of time, and those that only report a value."""
        varying = {TIME, *species, *(self.ids.own[key] for key in self.ids.species)}
        varying |= {self.ids.own[key] for key in self.ids.rules if key not in self.ids.used}
        for key in dependency_order(self.formulas):
            for group in varying, self._timed:
                if not group.isdisjoint(self.formulas[key].names):
                    group.add(key)
        return {key: value for key, value in self.formulas.items() if key in varying}

    def _with_time_written_out(self, expr: Expr) -> Expr:
        timed = {key: value for key, value in self.formulas.items() if key in self._timed}
        while not timed.keys().isdisjoint(expr.names):
            expr = substitute(expr, timed)
        return expr

    def _freeze_starts(self, species: Iterable[str], observables: Mapping[str, Expr]) -> None:
        """Write starting values in terms of the state at time 0."""
        start = {TIME: ZERO} | {key: name(f"{key}.initial") for key in species}
        for key in dependency_order(observables):
            start[key] = substitute(observables[key], start)
        self.values = {key: substitute(value, start) for key, value in self.values.items()}

    @staticmethod
    def _inputs(expr: Expr, definitions: Mapping[str, Expr]) -> set[str]:
        found: set[str] = set()
        stack = list(expr.names)
        while stack:
            if (key := stack.pop()) not in found:
                found.add(key)
                stack += definitions[key].names if key in definitions else ()
        return found

    def _keep_starts(self, events: list[Event], parameters: Mapping[str, Expr]) -> None:
        """An initial assignment must not follow a parameter that an event sets.

        A parameter that events set follows nothing, so one event sets it to itself.
        """
        moving = {target for event in events for target in event.assignments}
        for key in dependency_order(parameters):
            if key not in moving and not moving.isdisjoint(parameters[key].names):
                if key in self.formulas:
                    moving.add(key)
                else:
                    events[0].assignments[key] = name(key)
