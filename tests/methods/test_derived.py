"""Derived quantities from `fuse`, with a model whose posterior is known exactly."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfusion as jf
from jaxfusion.cli import main
from jaxfusion.data.geometry import Clocks
from jaxfusion.methods import Needs
from jaxfusion.methods.derived.timing import Timeline
from jaxfusion.physics.smoothing import REACH, TimeFilters
from tests.physics.vortices import error, grids

LINES = {"y": np.linspace(0, 3, 12), "x": np.linspace(0, 4, 16)}
Y, X = np.meshgrid(*LINES.values(), indexing="ij")
T = 0.2 * np.arange(121)
SPREAD = 0.3


def cells(t, amplitude=1.0):
    """Taylor and Green's cells in a stream, an exact inviscid flow for any amplitude."""
    x = X - t[:, None, None]
    return {"u": 1 + amplitude * jnp.sin(x) * np.cos(Y), "v": -amplitude * jnp.cos(x) * np.sin(Y)}


AT = grids(T, LINES)
PRESSURE = (np.cos(2 * (AT["x"] - AT["t"])) + np.cos(2 * AT["y"])) / 4
VORTICITY = 2 * np.sin(AT["x"] - AT["t"]) * np.sin(AT["y"])
MEASURED = jf.subsample(jf.Field(jax.tree.map(np.array, cells(T)), T, LINES), 6, 10)


@jf.pytree
class Cells(jf.Model):
    """The cells, with an amplitude of 1 ± SPREAD, and a ripple that obeys no equation."""

    amplitude: float
    ripple: float = 0.0

    def needs(self):
        return Needs(outputs=["u", "v"], snapshots=["u"], probes=["u", "v"], has_std=True)

    def plan(self, window):
        times = self.setup.clocks.output[window.output]
        noise = [np.random.default_rng(round(1e3 * t)).normal(size=(2, *X.shape)) for t in times]
        return times, np.stack(noise, 1)

    def estimate(self, data, plan):
        times, noise = plan
        exact = cells(times, self.amplitude)
        mean = {name: exact[name] + self.ripple * noise[k] for k, name in enumerate("uv")}
        return mean, {name: SPREAD + 0 * values for name, values in mean.items()}

    def realisation(self, key):
        return dataclasses.replace(self, amplitude=1 + SPREAD * jax.random.rademacher(key, ()))


@dataclasses.dataclass(frozen=True)
class KnownCells(jf.Method):
    ripple: float = 0.0
    draws = True

    def fit(self, measured, setup):
        return Cells(setup, jnp.float32(1), jnp.float32(self.ripple))


NAMES = ["pressure", "vorticity", "q"]
ACROSS = jf.subsample(jf.Field({"u": PRESSURE}, T, {"y": Y[:, 0], "z": X[0]}), 6, 10)


@pytest.fixture(scope="module")
def result():
    return jf.fuse(MEASURED, KnownCells(), derive=NAMES, density=2)


def test_the_mean_is_that_of_the_quantity_and_not_the_quantity_of_the_mean(result):
    assert list(result.mean) == list(result.std) == ["u", "v", *NAMES]
    assert error(result.mean["pressure"], 2 * (1 + SPREAD**2) * PRESSURE) < 0.035
    assert error(result.mean["pressure"], 2 * PRESSURE) > 0.06
    of_mean = jf.derive(result, "q").values["q"]
    np.testing.assert_allclose(result.mean["q"], (1 + SPREAD**2) * of_mean, atol=1e-4)
    np.testing.assert_allclose(result.mean["vorticity"], VORTICITY, atol=0.05)


def test_the_error_bar_of_vorticity_is_the_spread_of_the_realisations(result):
    spread = np.sqrt(np.mean(result.std["vorticity"] ** 2) / np.mean(VORTICITY**2))
    assert spread == pytest.approx(SPREAD, rel=0.02)


def test_blocks_a_window_and_every_change_nothing(result, monkeypatch):
    monkeypatch.setattr("jaxfusion.data.blocks.BLOCK_BYTES", 1)
    part = jf.fuse(MEASURED, KnownCells(), derive=NAMES, density=2, window=(1, 23), every=7)
    for found, whole in ((part.mean, result.mean), (part.std, result.std)):
        for name, values in found.items():
            np.testing.assert_allclose(values, whole[name][5:116:7], atol=2e-4, err_msg=name)


def test_noise_is_filtered_out_of_the_pressure():
    noisy = jf.fuse(MEASURED, KnownCells(0.05), derive=NAMES, density=2)
    exact = 2 * (1 + SPREAD**2) * PRESSURE
    with pytest.warns(jf.FusionWarning, match="does not change smoothly"):
        unfiltered = jf.derive(noisy, "pressure", density=2 * (1 + SPREAD**2)).values["pressure"]
    assert error(noisy.mean["pressure"], exact) < 0.6 * error(unfiltered, exact)


def test_a_sample_gives_the_quantities_of_that_realisation():
    drawn = jf.fuse(MEASURED, KnownCells(), derive="vorticity", sample=3)
    assert not drawn.std and abs(np.ptp(drawn.mean["vorticity"]) / 4 - 1) > SPREAD - 0.05
    expected = jf.derive(drawn, "vorticity").values["vorticity"]
    np.testing.assert_allclose(drawn.mean["vorticity"], expected, atol=1e-5)


def test_the_command_with_a_mask_units_and_a_method_that_has_no_error_bar(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    body = np.hypot(X - 2.4, Y - 0.9) < 0.35
    values = {name: np.where(body, np.nan, x) for name, x in cells(T).items()}
    axes = [jf.Axis(name, 1000 * line, "mm") for name, line in LINES.items()]
    field = jf.Field(values, T, axes, {"u": "m/s", "v": "m/s", "t": "s"})
    jf.save(jf.Measurements(field.values, T, axes, units=field.units), "measured.h5")
    line = "fuse measured.h5 p.h5 --method time --time-ratio 2 --derive pressure --density 1000"
    assert main([*line.split(), "--zero-at", "x=0,y=0"]) == 0
    found = jf.load("p.h5")
    pressure = found.mean["pressure"]
    assert found.units["pressure"] == "Pa" and not found.std
    assert (np.isnan(pressure) == body).all() and abs(pressure[:, 0, 0]).max() < 1e-3
    assert error(pressure[::2], 1000 * PRESSURE) < 0.05


@pytest.mark.parametrize(
    ("measured", "options", "message"),
    [
        (ACROSS, {"derive": "pressure"}, "lies across u"),
        (MEASURED, {"density": 1.2}, "nothing uses --density"),
        (MEASURED, {"derive": "pressure", "zero_at": {"x": 0}}, "coordinate along 'y'"),
    ],
)
def test_a_request_is_refused_before_the_fit(measured, options, message, monkeypatch):
    monkeypatch.setattr(KnownCells, "fit", None)
    with pytest.raises(jf.InputError, match=message):
        jf.fuse(measured, KnownCells(), **options)


@pytest.mark.parametrize("seed", range(8))
def test_any_window_reads_a_parabolas_slope_from_ticks_that_suit_the_flow(seed):
    random = np.random.default_rng(seed)
    stride, every, length = random.integers(1, [6, 40, 9])
    sensors = np.r_[0:600, 900:1400] / 100
    clocks = Clocks.of(sensors[::50], sensors, sensors[random.integers(3) :: every])
    timeline = Timeline.of(clocks, (stride + 0.5) / 100)
    assert timeline.step == pytest.approx(stride / 100)
    shapes = set()
    for start in range(0, len(clocks.output) - length + 1, 5):
        output = slice(start, start + length)
        plan, times = timeline.plan(output, (), 1.0), timeline.times[timeline.run(output)]
        wanted = clocks.output[output]
        assert abs(times[[0, -1]] - wanted[[0, -1]]).max() < timeline.reach + 1e-9
        slopes = plan.rate.apply(times[plan.ticks] ** 2)[plan.reading.columns]
        np.testing.assert_allclose(
            (plan.reading.weights * slopes).sum(1), 2 * wanted, atol=4 * timeline.step
        )
        inner = abs(wanted[:, None] - [0, 6, 9, 14]).min(1) > 3 * timeline.step
        np.testing.assert_allclose((plan.reading.weights * slopes).sum(1)[inner], 2 * wanted[inner])
        shapes.add(tuple(map(np.shape, jax.tree.leaves(plan))))
    assert len(shapes) == 1


def test_the_filter_keeps_a_trend_up_to_a_pause():
    pauses = np.arange(29) == 11
    trend = np.arange(30.0) + 100 * (np.arange(30) > 11)
    smoothing = TimeFilters.of(pauses).basis[0]
    offsets = np.delete(np.arange(-REACH, REACH + 1), REACH)
    neighbours = trend[np.clip(np.arange(30) + offsets[:, None], 0, 29)]
    np.testing.assert_allclose((smoothing * (neighbours - trend)).sum(1), 0, atol=1e-12)
