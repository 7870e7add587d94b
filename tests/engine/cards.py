"""Warp's CPU device, standing for GPUs."""

import threading
from collections import Counter
from importlib.util import find_spec

import pytest

from jaxsim.engine.backends.choice import kernel_for
from jaxsim.engine.backends.devices import Deal, Usage

needs_warp = pytest.mark.skipif(not find_spec("warp"), reason="needs the extra gpu")
on_the_cpu = pytest.mark.filterwarnings("ignore:warp runs on the CPU")


def kernel_of(engine, backend="warp"):
    return kernel_for(engine.program, engine.method, backend)


def simulate_cards(patch, engine, number, lanes, memory=40 * 10**9):
    """Give this machine so many cards. Returns the engine's kernel, which has yet to use them."""
    from jaxsim.engine.backends.warp import toolkit

    kernel = kernel_of(engine)
    cards = [toolkit.Card("cpu", lanes, memory, f"card {k}") for k in range(number)]
    patch.setattr(toolkit, "cards", lambda: cards)
    patch.setattr("jaxsim.machine.has_nvidia_card", lambda: True)
    fresh = {"cards": cards, "caveat": "", "fault": "", "_proved": False, "usage": Usage()}
    for name, value in fresh.items():
        patch.setattr(kernel, name, value)
    return kernel


def equally_fast(patch):
    """Let no device ask for rows again before all others have asked as often.

    They are threads that share a few cores. Left to the scheduler, one may run before another
    has started, and then rightly takes that one's rows.
    """
    take, asked, turn = Deal.take, Counter(), threading.Condition()

    def in_turn(deal, device, most):
        def is_due():
            least = min(asked[deal, k] for k in range(len(deal._hands)))
            return asked[deal, device] == least or not deal.waiting

        with turn:
            assert turn.wait_for(is_due, timeout=300), "a device never asked for rows"
            asked[deal, device] += 1
            turn.notify_all()
            return take(deal, device, most)

    patch.setattr(Deal, "take", in_turn)


def fix_fuel(patch, fuel):
    """Make every launch this short."""
    patch.setattr("jaxsim.engine.backends.warp.kernel._LEAST_FUEL", fuel)
    patch.setattr("jaxsim.engine.backends.warp.kernel._MOST_FUEL", fuel)
