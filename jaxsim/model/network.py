"""The network front end: species and reactions to channels."""

import math
import re
from collections.abc import Mapping
from typing import Any

from jaxsim.errors import InputError, shorten, unknown
from jaxsim.model import limits
from jaxsim.model.builder import Builder, at
from jaxsim.model.expression import ONE, Expr, call, difference, name, number, product
from jaxsim.model.parser import NAME, check_name
from jaxsim.model.parts import COUNT, NON_NEGATIVE, REAL, Channel

_TERM = re.compile(rf"([0-9]{{1,15}}(?:\.[0-9]+)?)?\s*(?:\*\s*)?({NAME})")
_MAX_ORDER = 20


def build_network(builder: Builder) -> None:
    document = builder.document
    limits.within("species", len(document["species"]), limits.SPECIES)
    limits.within("channels", len(document.get("reactions", ())), limits.CHANNELS)
    domain = NON_NEGATIVE if document.get("continuous") else COUNT
    for key, value in document["species"].items():
        builder.claim(key, "a species")
        builder.initial[key] = builder.quantity(f"{key}.initial", value, domain, ("species", key))
    for index, reaction in enumerate(document.get("reactions", ())):
        builder.channels.append(_channel(builder, index, reaction))


def parse_equation(equation: str) -> tuple[dict[str, float], dict[str, float]]:
    """The reactants and the products, each with its multiplicity."""
    sides = equation.replace("→", "->").split("->")
    if len(sides) != 2 or sides[0].endswith("<"):
        raise InputError(
            f"{shorten(equation)!r} needs one '->', as in '2 A -> B'; "
            "write a reversible reaction as two"
        )
    return _side(sides[0]), _side(sides[1])


def _side(text: str) -> dict[str, float]:
    terms: dict[str, float] = {}
    for term in [] if text.strip() in ("", "0", "∅") else text.split("+"):
        match = _TERM.fullmatch(term.strip())
        if not match:
            raise InputError(f"cannot read {shorten(term.strip())!r}; write terms such as '2 A'")
        terms[match[2]] = terms.get(match[2], 0.0) + float(match[1] or 1)
    return terms


def _channel(builder: Builder, index: int, reaction: Mapping[str, Any]) -> Channel:
    label = reaction.get("name", f"reaction{index + 1}")
    with at("reactions", index):
        check_name(label)
        reactants, products = parse_equation(reaction["equation"])
        for species, multiplicity in [*reactants.items(), *products.items()]:
            if species not in builder.initial:
                raise unknown("species", species, builder.initial)
            if not (multiplicity.is_integer() or builder.document.get("continuous")):
                raise InputError(f"{multiplicity} {species} is not a count; use a whole number")
        if ("rate" in reaction) == ("mass_action" in reaction):
            raise InputError("give exactly one of 'rate' and 'mass_action'")
    key = "rate" if "rate" in reaction else "mass_action"
    reversible = reaction.get("reversible", False)
    location = ("reactions", index, key)
    domain = REAL if reversible else NON_NEGATIVE
    propensity = flux = builder.amount(f"{label}.{key}", reaction[key], domain, location)
    safe = key == "mass_action" and propensity is name(f"{label}.{key}") and not reversible
    if key == "mass_action":
        with at(*location):
            propensity, flux = _mass_action(propensity, reactants)
    change = {s: products.get(s, 0) - reactants.get(s, 0) for s in reactants | products}
    jump = tuple((species, number(step)) for species, step in change.items() if step)
    equation = " ".join(reaction["equation"].split())
    return Channel(f"{label}: {equation}", "reaction", jump, propensity, flux, safe, reversible)


def _mass_action(constant: Expr, reactants: Mapping[str, float]) -> tuple[Expr, Expr]:
    """k times the number of ways to choose the reactants, and its limit k·Π xⁿ/n!."""
    if not all(n.is_integer() and n <= _MAX_ORDER for n in reactants.values()):
        raise InputError(f"needs whole reactant numbers up to {_MAX_ORDER}; give a 'rate' instead")
    orders = [(name(species), i) for species, n in reactants.items() for i in range(int(n))]
    ways = number(math.prod(float(math.factorial(int(n))) for n in reactants.values()))
    scaled = constant if ways is ONE else call("/", constant, ways)
    return (
        product([scaled, *(difference(x, number(i)) for x, i in orders)]),
        product([scaled, *(x for x, _ in orders)]),
    )
