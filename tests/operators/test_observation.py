import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfusion as jf
from jaxfusion.operators import dot_test, observation

TIMES, AXES = np.arange(7.0), {"y": np.arange(5.0), "z": 0.5 * np.arange(6)}
READ_AT = np.array([0.0, 1.3, 4.0, 5.9])
POSITIONS = {"y": np.array([2.0, 0.4, 3.7]), "z": np.array([1.0, 2.2, 0.1])}


def cubic(t, y, z):
    return (t**3 - 4 * t) * (1 + y**2) + y**3 * z - t * z**3


@pytest.mark.parametrize("positions", [None, POSITIONS], ids=["snapshots", "probes"])
def test_it_reads_a_cubic_exactly_and_has_its_transpose(positions, dtype):
    read = observation(TIMES, AXES, READ_AT, positions)
    places = (
        (READ_AT[:, None], *positions.values()) if positions else np.ix_(READ_AT, *AXES.values())
    )
    expected, tolerance = cubic(*places), 100 * np.finfo(dtype).eps
    found = read(cubic(*np.ix_(TIMES, *AXES.values())).astype(dtype))
    np.testing.assert_allclose(found, expected, atol=tolerance * abs(expected).max())
    assert dot_test(read, dtype=dtype) < tolerance


@pytest.mark.parametrize(
    ("read_at", "positions", "message"),
    [
        ([0, 7], None, "the field only from 0 to 6"),
        ([0, 1], {"y": [1.0]}, "one list for each"),
        ([0, 1], {"y": [1.0, 9.0], "z": [1.0, 1.0]}, "probe 1 stands outside"),
        ([0, 1], {"y": jnp.array([1.0, 9.0]), "z": [1.0, 1.0]}, "probe 1 stands outside"),
    ],
)
def test_a_reading_beyond_the_field_is_refused(read_at, positions, message):
    with pytest.raises(jf.InputError, match=message):
        observation(TIMES, AXES, read_at, positions)


def test_positions_are_traced_and_differentiated(x64):
    axes = [jf.Axis("y", [5.0, 3.0, 2.5, 1.0, 0.0]), jf.Axis("z", 0.5 * np.arange(6), period=3.0)]
    field = np.random.default_rng(0).normal(size=(7, 5, 6))
    positions = np.array([[4.6, 2.7, 0.2], [2.8, -0.4, 1.2]])

    def read(positions):
        return observation(TIMES, axes, READ_AT, dict(zip("yz", positions, strict=True)))(field)

    way = np.array([[1.0, -2.0, 0.5], [0.3, 1.0, 2.0]])
    value, slope = jax.jit(lambda at: jax.jvp(read, (at,), (way,)))(positions)
    np.testing.assert_allclose(value, read(positions), atol=1e-12)
    ahead, behind = read(positions + 1e-6 * way), read(positions - 1e-6 * way)
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-6, atol=1e-6)
    assert np.isnan(jax.jit(read)(positions + 1)[:, 0]).all()
