"""Rates that depend on time, variables with derivatives, inputs and lists of times."""

import math

import jax
import numpy as np
import pytest
from scipy import integrate

import jaxsim
from tests.engine.checks import assert_mean, assert_variance, cause_of_failure, network

compiling, slow = pytest.mark.compiling, pytest.mark.slow
EXACT, HYBRID = ({"method": method, "backend": "simd"} for method in ("exact", "hybrid"))
TABLED = [
    pytest.param({"method": method, "backend": "simd"}, id=method, marks=compiling)
    for method in ("exact-tabled", "hybrid-tabled")
]
BOTH = [pytest.param(EXACT, id="exact"), pytest.param(HYBRID, id="hybrid"), *TABLED]
EVERY = [
    pytest.param(EXACT, id="exact"),
    pytest.param(HYBRID, id="hybrid", marks=compiling),
    *TABLED,
    pytest.param(EXACT | {"backend": "xla"}, id="exact-xla", marks=slow),
    pytest.param(HYBRID | {"backend": "xla"}, id="hybrid-xla", marks=slow),
]


def run(model, replicates, **options):
    data = jaxsim.simulate(model, replicates=replicates, seed=1, **options).data
    assert not (data.outcome == "failed").any()
    return data


def last(data, species):
    return data.final.sel(species=species).values


SEASONAL = network(2.5, {"X": 3}, {"X -> 2 X": f"(1 + sin({2 * math.pi} * time)) * X", "X ->": "X"})


@pytest.mark.parametrize("options", EVERY)
def test_a_seasonal_birth_rate_gives_kendalls_extinction_probability(options):
    rho = integrate.quad(lambda t: np.exp((np.cos(2 * np.pi * t) - 1) / (2 * np.pi)), 0, 2.5)[0]
    assert_mean(last(run(SEASONAL, 100_000, **options), "X") == 0, (rho / (1 + rho)) ** 3)


PULSES = {  # each has the area 3, and lasts a ten-thousandth of the run or less
    "Box": "if(time > 61.3 and time < 61.31, 300, 0)",
    "Bell": f"{3 / 0.002 / math.sqrt(math.pi)} * exp(-((time - 37.7) / 0.002)^2)",
    "Tent": "600 * max(0, 1 - abs(time - 83.1) / 0.005)",
    "Daily": "if(mod(time, 24) > 23.9975, 300, 0)",
}


@compiling
@pytest.mark.parametrize("options", BOTH)
def test_no_narrow_pulse_is_missed_on_a_steady_background(options):
    rates = {f"-> {name}": f"0.01 + {pulse}" for name, pulse in PULSES.items()}
    data = run(network(100, dict.fromkeys(PULSES, 0), rates), 10_000, **options)
    for name in PULSES:
        assert_mean(last(data, name), 4)


@compiling
@pytest.mark.parametrize("options", BOTH)
def test_nor_in_a_derivative(options):
    variables = {k: {"initial": -1, "derivative": f"0.05 + {pulse}"} for k, pulse in PULSES.items()}
    data = run(jaxsim.Model(t_end=100, variables=variables), 2, **options)
    np.testing.assert_allclose(data.final, 7, rtol=1e-6)


DOSED = network(
    6,
    {"X": 400, "Days": 0},
    {"X ->": "drug / 1e-9 * X / 4"},
    parameters={"k": 0.7, "second": 2},
    variables={"drug": {"initial": 0, "derivative": "-k * drug"}},
    events=[
        {"name": "pill", "at": [0, "second", 4.5], "add": {"drug": 1e-9}},
        {"name": "low", "when": "drug < 0.5e-9", "at_start": False, "add": {"Days": 0}},
        {"name": "daily", "when": "mod(time, 1) >= 0.25", "add": {"Days": 1}},
    ],
    outcomes={"high": {"after": "time > 5", "when": "drug <= 0.6e-9"}},
)


def dosed(t):
    return sum(np.exp(-0.7 * (t - given)) * (t >= given) for given in (0, 2, 4.5))


@pytest.mark.parametrize("options", EVERY)
def test_a_cleared_drug_is_saved_located_and_felt(options):
    times = np.linspace(0, 5, 21)
    data = run(DOSED, 2000, times=times, **options)
    drug = data.counts.sel(species="drug").values
    np.testing.assert_allclose(drug, np.broadcast_to(1e-9 * dosed(times), drug.shape), rtol=1e-8)
    np.testing.assert_allclose(data.first_firing.sel(event="low"), np.log(2) / 0.7, rtol=1e-8)
    np.testing.assert_allclose(data.first_firing.sel(event="daily"), 0.25, rtol=1e-12)
    end = 4.5 + np.log(dosed(4.5) / 0.6) / 0.7
    np.testing.assert_allclose(data.outcome_time, end, rtol=1e-8)
    assert (data.firings.values == [3, 2, 6]).all()
    for t, counts in (2.25, data.counts[:, 9, 0]), (end, data.final[:, 0]):
        exposure = integrate.quad(dosed, 0, t, points=[2, min(t, 4.5)])[0]
        assert_mean(counts, 400 * np.exp(-exposure / 4))


@compiling
@pytest.mark.parametrize("options", BOTH)
def test_the_save_grid_changes_no_replicate(options):
    plain, saved = (run(DOSED, 50, **more, **options) for more in ({}, {"times": [0.1, 2, 3.3]}))
    assert plain.final.equals(saved.final)
    assert plain.outcome_time.equals(saved.outcome_time)


@compiling
@pytest.mark.parametrize("options", BOTH)
@pytest.mark.parametrize("cells", [4, 3000])
def test_a_variable_follows_the_counts(options, cells):
    """The area under a death process is the sum of its lifetimes, cut at the end."""
    variables = {"area": {"initial": 0, "derivative": "X"}}
    model = network(1, {"X": cells}, {"X ->": "X"}, variables=variables)
    area, mean = last(run(model, 4000, **options), "area"), 1 - 1 / np.e
    assert_mean(area, cells * mean, slack=3e-4 * cells * options["method"].startswith("hybrid"))
    assert_variance(area, cells * (2 - 4 / np.e - mean**2))


@compiling
@pytest.mark.parametrize("options", BOTH)
def test_a_rate_follows_a_variable_that_follows_the_counts(options):
    """Y reads no count, so only the variable can renew its bound. Its mean is 5 · 3 t³ / 6."""
    variables = {"area": {"initial": 0, "derivative": "X"}}
    model = network(2, {"X": 0, "Y": 0}, {"-> X": 3, "-> Y": "5 * area"}, variables=variables)
    assert_mean(last(run(model, 20_000, **options), "Y"), 20)


@compiling
@pytest.mark.parametrize("options", BOTH)
def test_a_variable_that_creeps_crosses_its_thresholds(options):
    """In the shortest window it moves by far less than its last digit."""
    model = jaxsim.Model(
        t_end=3,
        variables={
            "slow": {"initial": 1, "derivative": 1e-5},
            "since": {"initial": 0, "derivative": "slow > 1.00001"},
        },
        outcomes={"over": {"when": "slow > 1.00002"}},
    )
    data = run(model, 1, max_events=10_000, **options)
    np.testing.assert_allclose([data.outcome_time[0], last(data, "since")[0]], [2, 1], rtol=1e-8)


@compiling
@pytest.mark.parametrize("method", ["exact", "exact-tabled"])
def test_a_drug_that_is_gone_takes_no_more_steps(method):
    model = CLEARED.with_values({"k": 1e5})
    assert (last(run(model, 5, max_events=5000, method=method), "drug") == 0).all()


MEASURED = network(
    5,
    {"X": 0, "Y": 0},
    {"-> X": "ramp", "-> Y": "stairs"},
    inputs={
        "ramp": {"time": [-1, 1, 1.3, 4], "value": [2, 4, 0, 6]},
        "stairs": {"time": [0, 2, 2.001], "value": [1, 5000, 0], "interpolation": "step"},
    },
    events=[{"at": [0.5 * k for k in range(1, 9)], "add": {"X": 1}}],
)


@compiling
@pytest.mark.parametrize("options", [*BOTH, pytest.param({"backend": "xla"}, id="xla")])
def test_inputs_follow_their_numbers_and_hold_the_last(options):
    times = np.linspace(0, 5, 11)
    data = run(MEASURED, 4000, times=times, **options)
    ramp = np.interp(times, [-1, 1, 1.3, 4], [2, 4, 0, 6])
    np.testing.assert_allclose(data.counts.sel(species="ramp")[0], ramp, atol=1e-12)
    assert list(data.event) == ["event1"]
    assert_mean(last(data, "X"), 8 + 3.5 + 0.6 + 8.1 + 6)
    assert_mean(last(data, "Y"), 7)


@compiling
@pytest.mark.parametrize("model", [DOSED, MEASURED], ids=["dosed", "measured"])
@pytest.mark.parametrize("method", ["exact", pytest.param("hybrid", marks=slow)])
def test_warp_gives_the_same_bits(model, method):
    pytest.importorskip("warp")
    simd, warp = (run(model, 40, method=method, backend=b, times=[1, 3]) for b in ("simd", "warp"))
    assert warp.attrs["backend"] == "warp"
    assert simd.equals(warp)


@compiling
@pytest.mark.parametrize("options", BOTH)
def test_a_rate_that_turns_negative_or_a_variable_that_explodes_is_a_failure(options):
    model = network(
        2,
        {"X": 0},
        {"-> X": "1e-6 * (stop - time)"},
        parameters={"stop": 2},
        variables={"v": {"initial": 0, "derivative": "v^2"}},
    )
    assert (last(run(model, 5, **options), "v") == 0).all()
    assert "is negative" in cause_of_failure(model.with_values({"stop": 1.9}), **options)
    with pytest.warns(UserWarning, match="5: the variable v is no longer finite"):
        ensemble = jaxsim.simulate(model.with_values({"v.initial": 1}), replicates=5, **options)
    np.testing.assert_allclose(ensemble.data.end_time, 1, rtol=1e-6)


@compiling
@pytest.mark.parametrize("method", ["exact", "exact-tabled"])
def test_a_burst_reads_the_time_of_its_firing(method):
    reaction = {"equation": "X -> n Y", "rate": "X", "draws": {"n": "poisson(10 * time)"}}
    model = jaxsim.Model(t_end=50, species={"X": 1, "Y": 0}, reactions=[reaction])
    assert_mean(last(run(model, 4000, method=method), "Y"), 10)


CLEARED = network(
    3,
    {"X": 12},
    {"X ->": "drug * X"},
    parameters={"k": 1},
    variables={"drug": {"initial": 1, "derivative": "-k * drug"}},
    outcomes={"cure": {"when": "X == 0"}},
)


def cure(dose, k=1):
    return (1 - np.exp(-dose * (1 - np.exp(-3 * k)) / k)) ** 12


@compiling
def test_the_studies_take_variables():
    size = 20_000
    point = jaxsim.sweep(CLEARED, vary={"drug.initial": [3.0]}, replicates=size, seed=1)
    seen = point.data.probability.sel(outcome="cure").item()
    assert abs(seen - cure(3)) < 4 * np.sqrt(0.25 / size)

    cohort = CLEARED.with_values({"drug.initial": "uniform(2, 4)"})
    assert_mean(last(run(cohort, size), "X") == 0, integrate.quad(cure, 2, 4)[0] / 2)

    weak = CLEARED.with_values({"drug.initial": 0.5})
    small = [jaxsim.rare(weak, "cure", score="-X", seed=seed).probability for seed in range(4)]
    assert np.mean(small) == pytest.approx(cure(0.5), rel=4 * 0.07 / 2)  # each has an error of 7%

    function = jaxsim.as_function(CLEARED, ["k"], replicates=size)
    with jax.enable_x64():
        result = jax.jit(function)(jax.random.key(1), np.array([0.2]))
    assert_mean(np.asarray(result["final"])[:, 0] == 0, cure(1, 0.2))


@slow
@pytest.mark.parametrize("method", ["exact", "hybrid"])
@pytest.mark.parametrize(("dose", "period", "expected"), [(2, 4, 0.19348), (0.5, 1, 0.19281)])
def test_resistance_under_a_cleared_drug(method, dose, period, expected):
    """Foo and Michor's (2010) model. The expected values solve its backward equation."""
    birth = "0.2 / (1 + 2 * drug) * X"
    rates = {"X -> 2 X": f"(1 - 1e-5) * {birth}", "X -> X + Y": f"1e-5 * {birth}"}
    rates |= {"X ->": "0.18 * X", "Y -> 2 Y": "0.25 / (1 + 0.2 * drug) * Y", "Y ->": "0.15 * Y"}
    model = network(
        60,
        {"X": 100_000, "Y": 0},
        rates,
        variables={"drug": {"initial": 0, "derivative": "-0.5 * drug"}},
        events=[{"at": 0, "every": period, "add": {"drug": dose}}],
    )
    resistant = last(run(model, 100_000, method=method), "Y") > 0
    print(f"{method}, {dose} every {period}: {resistant.mean()}")
    assert_mean(resistant, expected)
