"""The presets against an independent exact simulator in double precision."""

import numpy as np
import pytest

import jaxsim

slow = pytest.mark.slow

# dose: (its replicates, then cure and the two relapses as probability and median day)
MELANOMA = {
    0.02: (30_000, (0.0, None), (0.0907, 89.1), (0.9093, 181.4)),
    0.2: (20_000, (0.0025, None), (0.6280, 119.3), (0.3695, 222.4)),
    0.5: (20_000, (0.1008, None), (0.6909, 133.5), (0.2084, 236.6)),
}
RELAPSES = ("cure", "differentiated_relapse", "dedifferentiated_relapse")


def table(preset, replicates, values=None, **options):
    model = jaxsim.load(preset).with_values(values or {})
    return jaxsim.simulate(model, replicates=replicates, seed=0, **options).probabilities()


def assert_agrees(table, outcome, reference, their_replicates, errors=4, slack=0.0):
    """Within `errors` combined standard errors of the pooled probability."""
    ours, replicates = table.probability[outcome], table["count"].sum()
    pooled = (ours * replicates + reference * their_replicates) / (replicates + their_replicates)
    error = np.sqrt(pooled * (1 - pooled) * (1 / replicates + 1 / their_replicates))
    print(f"{outcome}: {ours:.5f}, reference {reference:.5f}, error {error:.5f}", end="")
    print(f", median time {table.median_time[outcome]:.2f}")
    assert abs(ours - reference) <= errors * error + slack


@pytest.mark.parametrize(
    ("dose", "method", "replicates"),
    [
        (0.02, "hybrid", 6_000),
        *(pytest.param(dose, "exact", 20_000, marks=slow) for dose in MELANOMA),
        *(pytest.param(dose, "hybrid", 100_000, marks=slow) for dose in MELANOMA),
    ],
)
def test_melanoma_with_one_tcell(dose, method, replicates):
    errors, slack, days = (4, 0, 1.5) if method == "exact" else (3, 0.005, 1)
    ours = table("melanoma-one-tcell", replicates, {"zx.initial": dose}, method=method)
    theirs, *references = MELANOMA[dose]
    for outcome, (probability, day) in zip(RELAPSES, references, strict=True):
        assert_agrees(ours, outcome, probability, theirs, errors, slack)
        assert day is None or abs(ours.median_time[outcome] - day) <= days


@pytest.mark.parametrize("method", ["exact", "hybrid"])
@pytest.mark.parametrize("replicates", [500, pytest.param(60_000, marks=slow)])
def test_melanoma_with_two_tcells(method, replicates):
    ours = table("melanoma-two-tcells", replicates, method=method)
    assert_agrees(ours, "cure", 59_999 / 60_000, 60_000)
    assert abs(ours.median_time["cure"] - 4.1) < 0.15


@pytest.mark.parametrize(
    ("method", "replicates"),
    [("exact", 5_000), *(pytest.param(m, 100_000, marks=slow) for m in ("exact", "hybrid"))],
)
def test_qualitative_with_two_tcells(method, replicates):
    ours = table("qualitative-two-tcells", replicates, method=method)
    references = {"cure": 0.0069, "both_survive": 0.0119, "zx_only": 0.3158, "zy_only": 0.0944}
    for outcome, probability in (references | {"both_lost": 0.5711}).items():
        assert_agrees(ours, outcome, probability, 100_000)


@slow
def test_qualitative_with_one_tcell():
    ours = table("qualitative-one-tcell", 300_000, t_end=5)
    assert_agrees(ours, "tcells_lost", 109 / 300_000, 300_000)


@pytest.mark.parametrize("replicates", [8_000, pytest.param(100_000, marks=slow)])
@pytest.mark.parametrize(
    ("values", "by_2", "by_5"),
    [
        ({"z.initial": 0}, 0.227, 0.479),
        ({"z.initial": 0, "resident.initial": 0.3}, 0.703, 0.795),
        ({}, 0.775, 0.984),
    ],
)
def test_mutation_under_therapy(values, by_2, by_5, replicates):
    for t_end, probability in (2, by_2), (5, by_5):
        ours = table("mutation-under-therapy", replicates, values, t_end=t_end)
        assert_agrees(ours, "mutant_born", probability, 100_000)
