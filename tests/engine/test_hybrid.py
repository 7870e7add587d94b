"""What is special to the hybrid. The slack beside each tolerance is the bias that it may have."""

import numpy as np
import pytest

import jaxsim
from tests.engine.checks import assert_mean, assert_variance, final, network


def linear(t_end, x, **values):
    rates = {"-> X": "supply", "X -> 2 X": "birth * X", "X ->": "death * X"}
    return network(
        t_end, {"X": x}, rates, parameters={"supply": 0, "birth": 0, "death": 0} | values
    )


def test_the_bias_is_of_second_order():
    expected = 1e13 * np.exp(-3)
    errors = [
        final(linear(3, 1e13, death=1), 100, method="hybrid", tolerance=tolerance).mean() - expected
        for tolerance in (0.1, 0.05, 0.025)
    ]
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.1)
    assert abs(errors[1]) < 2e-3 * expected


def test_the_variance_of_a_birth_death_process():
    x, growth = final(linear(2, 1000, birth=2, death=1), 50_000, method="hybrid"), np.exp(2)
    assert_mean(x, 1000 * growth, slack=growth)
    assert_variance(x, 3000 * growth * (growth - 1))


def test_fast_channels_that_cancel_stay_stable():
    x = final(linear(0.1, 1e6, supply=1e9, death=1e3), 20_000, method="hybrid")
    assert_mean(x, 1e6)
    assert_variance(x, 1e6, slack=0.05e6)


def test_a_steep_feedback_stays_stable():
    """Births stop just above the equilibrium, which relaxes 100 times faster than cells die."""
    rates = {"-> X": "max(1.01e8 - 100 * X, 0)", "X ->": "X"}
    x = final(network(1, {"X": 1e6}, rates), 5000, method="hybrid")
    assert_mean(x, 1e6)
    assert_variance(x, 1e6 / 101, slack=0.05e6 / 101)


def test_growth_does_not_leap_past_the_point_where_its_rate_vanishes():
    model = network(60, {"X": 10}, {"X -> 2 X": "X * (1 - X / 1e6)"})
    assert set(final(model, 3000, method="hybrid")) == {1e6}


def test_a_threshold_is_met_exactly():
    outcomes = {"big": {"after": "X >= 1000", "when": "X >= 1e9 and X > 5"}}
    model = network(100, {"X": 100}, {"X -> 2 X": "X", "X ->": "X / 2"}, outcomes=outcomes)
    assert set(final(model, 3000, method="hybrid", max_events=2000)) == {1e9}


def test_a_slow_exact_channel_follows_a_leaping_population():
    """A mutant arises at 1e-9 per cell while the tumour grows as e^t."""
    rates = {"X -> 2 X": "X", "-> M": "1e-9 * X"}
    model = network(7, {"M": 0, "X": 1e6}, rates)
    assert_mean(final(model, 50_000, method="hybrid") == 0, np.exp(-1e-3 * np.expm1(7)))


def test_a_large_jump_does_not_overdraw_a_count():
    model = network(50, {"X": 100_000}, {"100 X ->": "X / 100"})
    assert set(final(model, 3000, method="hybrid")) == {0}


def test_every_function_can_be_in_a_rate_or_a_condition():
    rate = "sqrt(X) + log(X + 1) + exp(-X) + X^0.5 + 2^(-X) + abs(sin(X / 1e3)) + min(X, 5)"
    rate += " + 9 / (1 + X)"
    when = "max(floor(X), ceil(X)) + if(X > 0, cos(0 * X), 1) + abs(X)^0.5 + sqrt(X) > 1e9"
    when += " or not X >= 0"
    model = network(20, {"X": 0}, {"-> X": rate}, outcomes={"never": {"when": when}})
    exact, hybrid = (final(model, 3000, method=method) for method in ("exact", "hybrid"))
    assert_mean(hybrid, exact.mean(), errors=4 * np.sqrt(2))


def test_the_accuracy_check_sees_a_bias_that_is_there():
    options = {"replicates": 200, "seed": 0, "method": "hybrid", "check_accuracy": True}
    row = jaxsim.simulate(linear(3, 1e9, death=1), **options).accuracy().loc["mean final X"]
    bias = row.estimate - 1e9 * np.exp(-3)
    assert 0 < row.low < row.difference < row.high
    assert row.difference == pytest.approx(bias * 15 / 16, rel=0.05)


@pytest.mark.parametrize(
    "options",
    [{"tolerance": 0.1}, {"check_accuracy": True}, {"method": "hybrid", "tolerance": 0}],
)
def test_hybrid_options_are_never_ignored(options):
    with pytest.raises(jaxsim.InputError, match=r"hybrid|tolerance"):
        jaxsim.simulate(linear(1, 1), **options)
