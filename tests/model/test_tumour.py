import numpy as np
import pytest

from jaxsim import InputError, Model, load


def every_kernel():
    return {
        "K": 10,
        "cells": {
            "x": {
                "birth": 3,
                "death": 0.1,
                "competition": {"x": 0.2, "y": 0.3},
                "birth_competition": {"y": 0.7},
                "switch": {"y": 0.05},
                "induced_switch": {"w": {"y": 0.9}},
                "mutation": {"probability": 0.01, "to": {"m": 0.25, "y": 0.75}},
            },
            "y": {"birth": 1, "birth_competition": {"x": 2}},
            "m": {"genotype": "mutant"},
        },
        "t_cells": {
            "z": {
                "birth": 0.4,
                "death": 0.6,
                "kill": {"x": 5},
                "proliferation": {"y": 7},
                "release_on_kill": {"x": {"w": 2}},
                "release_on_division": {"y": {"w": 3}},
            }
        },
        "cytokines": {"w": {"death": 1.5}},
    }


def test_every_kernel_gives_the_rate_and_jump_of_the_generator():
    model = Model(**every_kernel())
    x, y, _, z, w = counts = [20, 30, 1, 4, 6]
    births = (3 - 0.7 * y / 10) * x
    expected = {
        "x.birth": (0.99 * births, [1, 0, 0, 0, 0]),
        "x.death": ((0.1 + 0.2 * x / 10 + 0.3 * y / 10) * x, [-1, 0, 0, 0, 0]),
        "x.mutation.to.m": (0.0025 * births, [0, 0, 1, 0, 0]),
        "x.mutation.to.y": (0.0075 * births, [0, 1, 0, 0, 0]),
        "x.switch.y": (0.05 * x, [-1, 1, 0, 0, 0]),
        "x.induced_switch.w.y": (0.9 * w / 10 * x, [-1, 1, 0, 0, 0]),
        # Competition beyond the birth rate kills.
        "y.birth": (0, [0, 1, 0, 0, 0]),
        "y.death": ((2 * x / 10 - 1) * y, [0, -1, 0, 0, 0]),
        "z.birth": (0.4 * z, [0, 0, 0, 1, 0]),
        "z.death": (0.6 * z, [0, 0, 0, -1, 0]),
        "z.kill.x": (5 * x / 10 * z, [-1, 0, 0, 0, 2]),
        "z.proliferation.y": (7 * y / 10 * z, [0, 0, 0, 1, 3]),
        "w.death": (1.5 * w, [0, 0, 0, 0, -1]),
    }
    assert [channel.name for channel in model.channels] == list(expected)
    rates, jumps = zip(*expected.values(), strict=True)
    np.testing.assert_allclose(model.propensities(counts), rates)
    np.testing.assert_array_equal(model.stoichiometry.T, jumps)


@pytest.mark.parametrize(("density", "count"), [(0.29, 29), (0.025, 3), (0.004, 0)])
def test_a_density_rounds_to_the_nearest_count(density, count):
    model = Model(K=100, cells={"x": {"initial": density}})
    assert model.value_at("x.initial_count") == count


def test_an_absent_rate_can_be_set_and_a_count_replaces_a_density():
    model = load("melanoma-one-tcell").with_values({"zx.kill.y": 2, "x.initial_count": 7})
    assert "zx.kill.y" in [channel.name for channel in model.channels]
    assert "x.initial" not in model.values
    assert model.value_at("x.initial") == pytest.approx(7e-5)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"x.death": -1}, "x.death is -1, but must be"),
        ({"K": 0}, "K is 0"),
        ({"x.switch.m": 1}, "a switch keeps the genotype"),
        ({"x.induced_switch.w.m": 1}, "a switch keeps the genotype"),
        ({"x.switch.x": 1}, "to itself"),
        ({"x.mutation.to.m": 0.5}, "sums to 1.25"),
        ({"y.mutation.probability": 0.1}, "sums to 0"),
        ({"x.mutation.probability": 2}, "a probability"),
        ({"z.release_on_kill.x.w": 0.5}, "whole number"),
        ({"x.initial": 1, "x.initial_count": 1}, "not both"),
        ({"x.initial": 1e15}, "over the limit"),
        ({"x.brith": 1}, "did you mean 'x.birth'"),
        ({"z.kill.w": 1}, "unknown path"),
        ({"x": 1}, "'x.initial'"),
        ({"x.birth": "y"}, "parameters only"),
    ],
)
def test_bad_value(values, message):
    with pytest.raises(InputError, match=message):
        Model(**every_kernel()).with_values(values)


@pytest.mark.parametrize(
    ("document", "message"),
    [
        (
            {"K": 1, "cells": {"x": {"brith": 1}}},
            "cells.x: unknown key 'brith'; did you mean 'birth'",
        ),
        ({"K": 1, "cells": {"x1": {"competition": {"x": 1}}}}, "unknown cell 'x'; did you mean"),
        ({"K": 1, "cells": {"x": {"competition": 1}}}, "expected a table"),
        ({"K": 1, "cells": {"x": {}}, "t_cells": {"x": {}}}, "names both"),
        ({"cells": {"x": {}}}, "K: this key is required"),
        ({"K": 1, "species": {"X": 1}}, "use one kind"),
        ({"K": 1}, "no species"),
        ({"specie": {"X": 1}}, "did you mean 'species'"),
    ],
)
def test_bad_document(document, message):
    with pytest.raises(InputError, match=message):
        Model(**document)
