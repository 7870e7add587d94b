import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxsim

MODEL = jaxsim.load("mutant-cooperative").with_values({"K": 20})


@pytest.fixture(scope="module")
def ensemble():
    return jaxsim.simulate(MODEL, replicates=30, seed=0, save_every=0.5)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def paths(ax):
    return [line.get_ydata() for line in ax.lines if len(line.get_ydata())]


def test_each_replicate_is_drawn_to_its_last_state(ensemble, ax):
    jaxsim.plot.replicates(ensemble, ["p1", "p2"], ax=ax)
    assert len(paths(ax)) == 30
    assert {path[-1] for path in paths(ax)} == {0, 20}
    assert ax.get_ylim()[0] < 0  # extinction shows
    lost = int((ensemble.data.outcome == "mutant_lost").sum())
    assert ax.get_legend().get_texts()[0].get_text() == f"mutant lost ({lost})"


def test_the_diameter_is_a_cube_root(ensemble, ax):
    jaxsim.plot.diameter(ensemble, initial=4, most=1, ax=ax)
    assert paths(ax)[0][-1] == pytest.approx(4 * np.cbrt(ensemble.data.final[0].sum() / 101))
    assert ax.get_ylabel() == "diameter (mm)"


def test_bands_say_that_stopped_replicates_are_left_out(ensemble, ax):
    jaxsim.plot.bands(ensemble, "resident", ax=ax)
    expected = ensemble.data.counts.sel(species="resident", time=0.5).median()
    assert paths(ax)[0][1] == expected
    assert "still running" in ax.get_ylabel()


def test_paths_need_saved_counts():
    with pytest.raises(jaxsim.InputError, match="save_every"):
        jaxsim.plot.bands(jaxsim.simulate(MODEL, replicates=2, seed=0))
