import numpy as np
import pytest
import xarray
from matplotlib.figure import Figure

import jaxsim
from jaxsim import InputError, plot

pytestmark = pytest.mark.compiling

MELANOMA = jaxsim.load("melanoma-two-tcells")


@pytest.fixture
def ax():
    return Figure().add_subplot()


def lines(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_a_solution_has_a_line_for_each_species_and_set(ax):
    sets = (MELANOMA.with_values({"zx.initial": dose, "zy.initial": 0}) for dose in (0.02, 0.2))
    solved = xarray.concat([jaxsim.solve(model) for model in sets], "set")
    assert plot.solution(solved, species=["x", "zy"], ax=ax) is ax
    assert lines(ax)["x"][:, 1] == pytest.approx(solved.counts[0, :, 0].values)
    assert "zy (absent)" in lines(ax)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_yscale()) == ("time (day)", "count", "log")
    with pytest.raises(InputError, match="unknown species"):
        plot.solution(solved, species="q", ax=ax)
    with pytest.raises(InputError, match=r"result of jaxsim\.solve"):
        plot.solution(MELANOMA, ax=ax)


def test_the_phase_plane_puts_equilibria_in_the_units_of_the_trajectory(ax):
    model = jaxsim.load("mutant-cooperative")
    plot.phase_plane(model, "p1", "p2", solved=jaxsim.solve(model, units="density"), ax=ax)
    assert lines(ax)["stable"] == pytest.approx(np.array([[6, 6]]))
    assert lines(ax)["ODE"][-1] == pytest.approx([6, 6])


def test_an_evolution_steps_at_its_substitutions(ax):
    result = jaxsim.evolve(jaxsim.load("three-genotypes"), replicates=3, seed=1)
    plot.evolution(result, replicate=2, ax=ax)
    counts, edges, _ = ax.patches[0].get_data()
    assert counts == pytest.approx([1000, 0, 0])
    assert edges[:-1] == pytest.approx(result.data.time[2].values)
    with pytest.raises(InputError, match="replicate"):
        plot.evolution(result, replicate=3, ax=ax)


def test_the_parabola_marks_the_equilibrium(ax):
    plot.mutation_rate(jaxsim.load("mutation-under-therapy"), ax=ax)
    assert lines(ax)["resident at equilibrium"][0] == pytest.approx([1300, 0.13])


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def chain(size):
    """Each clone mutates to the next, which divides faster."""
    mutation = {"where": "g < last(g)", "probability": 1e-6, "to": {"c[g+1]": 1}}
    clone = {"genotype": "g[g]", "birth": "2 + g", "death": 1, "mutation": mutation}
    clone["birth_competition"] = {"c[g]": 1}
    return jaxsim.Model(K=1000, indices={"g": {"from": 0, "to": size - 1}}, cells={"c[g]": clone})


def test_of_many_parabolas_the_highest_are_named(ax):
    plot.mutation_rate(chain(17), ax=ax)
    assert legend(ax) == [*(f"c {k}" for k in range(10, 16)), "at equilibrium", "10 others"]


def succession(sizes):
    """Each clone in turn is alone, at its size."""
    data = {
        "time": (("replicate", "step"), [np.arange(len(sizes), dtype=float)]),
        "counts": (("replicate", "step", "species"), [np.diag(sizes)]),
        "ending": ("replicate", ["uninvadable"]),
    }
    model = chain(len(sizes))
    return jaxsim.Evolution(model, 0, xarray.Dataset(data, {"species": list(model.species)}))


def test_of_a_long_succession_the_highest_are_named(ax):
    plot.evolution(succession(1000.0 + np.arange(20)), ax=ax)
    assert legend(ax) == [*(f"c {k}" for k in range(14, 20)), "14 others"]
    assert ax.get_yscale() == "linear"


def test_a_small_equilibrium_shows_beside_a_large_one(ax):
    plot.evolution(succession([1e11, 1e8]), ax=ax)
    none, small, large = ax.transData.transform([(0, 0), (0, 1e8), (0, 1e11)])[:, 1]
    assert small - none > 0.1 * (large - none)
