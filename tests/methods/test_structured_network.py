"""A network as the correlation of the method `structured`."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxfusion as jf
from jaxfusion.covariances import Kronecker
from jaxfusion.methods import StructuredFusion

FREQUENCIES = np.pi * (np.arange(32) + 0.5) / 32


@jf.pytree(tag="tests.SpectralNetwork")
class SpectralNetwork:
    """A network that maps frequency to power. The cosine transform of that is a correlation."""

    layers: dict[str, jax.Array]

    def along(self, axis, count):
        units = jnp.tanh(FREQUENCIES[:, None] * self.layers["slopes"] + self.layers["biases"])
        power = jax.nn.softmax((units * self.layers["output"][axis]).sum(1))
        lags = np.arange(count)
        column = (power * np.cos(lags[:, None] * FREQUENCIES)).sum(1) * np.exp(-((lags / 8) ** 2))
        return column[abs(lags[:, None] - lags)]

    def __call__(self, shape):
        return Kronecker(*(self.along(axis, count) for axis, count in enumerate(shape)))


def test_it_learns_to_beat_the_diagonal_method_and_keeps_its_tree_in_a_file(tmp_path, monkeypatch):
    flow = jf.load(jf.sample_path())
    axes = {"y": flow.axes[0].coordinates[40:56], "z": flow.axes[1].coordinates[30:71]}
    truth = jf.Field({"u": flow.values["u"][300:, 40:56, 30:71]}, flow.times[300:], axes)
    measured = jf.subsample(truth, space_ratio=5, time_ratio=5)
    # Its spectrum starts flat, so R = I, and all of its gain over `diagonal` is learned.
    slopes, biases = jax.random.normal(jax.random.key(0), (2, 8))
    untrained = SpectralNetwork({"slopes": slopes, "biases": biases, "output": jnp.zeros((3, 8))})

    fitted = jf.fit(measured, StructuredFusion(untrained), homogeneous="z")
    jf.save(fitted, tmp_path / "model.h5")
    model = jf.load(tmp_path / "model.h5")
    assert jax.tree.structure(model.correlations["u"]) == jax.tree.structure(untrained)
    jax.tree.map(np.testing.assert_array_equal, model.correlations, fitted.correlations)

    diagonal = jf.fuse(measured, "diagonal", homogeneous="z")
    monkeypatch.setattr("jaxfusion.data.blocks.BLOCK_BYTES", 500_000)
    network = jf.fuse(measured, model)
    ours, peer = (jf.score(z, truth, homogeneous="z")["u"].nrmse for z in (network, diagonal))
    assert ours < 0.98 * peer
