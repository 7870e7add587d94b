import jax
import numpy as np
import pytest

import jaxsim
from tests.engine.checks import network

MODEL = network(
    2,
    {"X": 3},
    {"X -> 2 X": "b * X", "X ->": "X"},
    parameters={"b": 1},
    outcomes={"gone": {"when": "X == 0"}},
)


def test_it_gives_the_replicates_of_simulate_under_jit_and_vmap():
    function = jaxsim.as_function(MODEL, ["b", "X.initial"], replicates=200, save_every=1)
    values = np.array([[0.5, 3], [1.5, 7], [1, -1], [1, 2.5]])
    with jax.enable_x64():
        arrays = jax.jit(jax.vmap(function, (None, 0)))(jax.random.key(2**33 + 5), values)
    arrays = jax.tree.map(np.asarray, arrays)
    for k, (b, start) in enumerate(values[:2]):
        model = MODEL.with_values({"b": b, "X.initial": start})
        data = jaxsim.simulate(model, replicates=200, seed=2**33 + 5, save_every=1).data
        for name in ("final", "counts", "events"):
            np.testing.assert_array_equal(arrays[name][k], data[name])
        np.testing.assert_array_equal(arrays["outcome"][k] == 0, data.outcome == "gone")
    assert arrays["failed"].mean(axis=1).tolist() == [0, 0, 1, 1]
    assert np.isnan(arrays["final"][2:]).all()
    assert (arrays["outcome"][2:] == 2).all()


def test_it_asks_for_64_bits():
    with pytest.raises(jaxsim.InputError, match="jax_enable_x64"):
        jaxsim.as_function(MODEL, ["b"])(jax.random.key(0), [1.0])


@pytest.mark.parametrize(
    ("key", "values", "words"),
    [(None, [1, 2], "shape"), (None, {"c": 1}, "keys"), (0, [1], "random key")],
)
def test_bad_arguments(key, values, words):
    with jax.enable_x64(), pytest.raises(jaxsim.InputError, match=words):
        jaxsim.as_function(MODEL, ["b"])(jax.random.key(0) if key is None else key, values)
