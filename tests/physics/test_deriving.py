"""Pressure and gradients of a resolved field, against exact solutions and dense least squares."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxfusion as jf
from jaxfusion.cli import derive as command
from jaxfusion.cli import main
from jaxfusion.physics import deriving, integration, quantities
from jaxfusion.physics.flow import Flow
from jaxfusion.physics.grid import Grid
from jaxfusion.physics.levels import connected_parts
from tests.physics.vortices import beltrami, error, taylor

pytestmark = pytest.mark.filterwarnings("error::jaxfusion.FusionWarning")

T = 0.1 * np.arange(7)
LINES = {"y": np.linspace(-2, 2, 21), "x": np.linspace(-2, 2.6, 24)}
FIELD, EXACT = taylor(T, LINES)
Y, X = np.meshgrid(*LINES.values(), indexing="ij")


def pressure(field, **options):
    return jf.derive(field, "pressure", **{"viscosity": 0.02} | options).values["pressure"]


def masked(mask, field=FIELD):
    values = {name: np.where(mask, np.nan, x) for name, x in field.values.items()}
    return dataclasses.replace(field, values=values)


def test_a_taylor_vortex_converges_at_second_order_on_a_stretched_falling_grid():
    def error_at(size):
        even = np.linspace(-1, 1, size)
        lines = {"x": 2 * even + 0.4 * even**3, "y": -2 * even}
        field, exact = taylor(2 / size * np.arange(5), lines)
        return error(pressure(field), exact)

    coarse, fine = error_at(24), error_at(47)
    assert fine < 0.01 and np.log2(coarse / fine) > 1.8


def test_a_volume_converges_at_second_order_with_every_quantity():
    def derived(size, names):
        lines = {"z": np.linspace(0, 2, size), "y": np.linspace(0, 2, size)}
        field, exact = beltrami(np.arange(5) / size, lines | {"x": np.linspace(0, 3, size)})
        return field, exact, jf.derive(field, names, viscosity=0.1).values

    _, exact, found = derived(8, "pressure")
    coarse = error(found["pressure"], exact)
    field, exact, found = derived(15, ["pressure", "vorticity", "divergence"])
    fine = error(found["pressure"], exact)
    assert fine < 0.01 and np.log2(coarse / fine) > 1.8
    own = field.values | {"u": field.values["u"] - 0.7}
    for name, component in {"vorticity_x": "u", "vorticity_y": "v", "vorticity": "w"}.items():
        np.testing.assert_allclose(found[name], own[component], atol=0.02)
    np.testing.assert_allclose(found["divergence"], 0, atol=1e-4)


def test_q_and_divergence_of_a_linear_flow():
    gradient = np.array([[0.5, -2.0], [3.0, 0.25]])
    u, v = np.tensordot(gradient, [X, Y], 1)[:, None]
    found = jf.derive(jf.Field({"u": u, "v": v}, [0], LINES), ["q", "divergence"]).values
    rotation, strain = (gradient - gradient.T) / 2, (gradient + gradient.T) / 2
    np.testing.assert_allclose(found["q"], ((rotation**2).sum() - (strain**2).sum()) / 2, 1e-4)
    np.testing.assert_allclose(found["divergence"], 0.75, 1e-4)


@pytest.mark.parametrize("most", [10**6, 0], ids=["elimination", "conjugate gradients"])
def test_the_integral_is_the_dense_weighted_least_squares(monkeypatch, most):
    monkeypatch.setattr(integration, "MOST_FACTOR_ENTRIES", most)
    random = np.random.default_rng(0)
    axes = jf.Axis("y", np.arange(6), period=6), jf.Axis("x", -2.0 * np.arange(5))
    mask = np.zeros((6, 5), bool)
    mask[2:4, 2] = True
    grid = Grid.of(Flow.of(axes, "uv", {}, "pressure"), mask)
    variance, gradient = np.exp(random.normal(size=(6, 5))), random.normal(size=(2, 1, 6, 5))
    rows, wanted = [], []
    for ours in map(tuple, np.argwhere(~mask)):
        neighbours = (ours[0], ours[1] + 1), ((ours[0] + 1) % 6, ours[1])
        for theirs, step, part in zip(neighbours, (-2, 1), gradient[:, 0], strict=True):
            if theirs[1] < 5 and not mask[theirs]:
                row, weight = np.zeros((6, 5)), (variance[ours] + variance[theirs]) ** -0.5
                row[ours], row[theirs] = -weight / step, weight / step
                rows.append(row[~mask])
                wanted.append(weight * (part[ours] + part[theirs]) / 2)
    integrator = integration.Integrator.of(grid, variance, connected_parts(grid), ~mask)
    found = jax.jit(type(integrator).__call__)(integrator, list(gradient))
    np.testing.assert_allclose(found[0][~mask], np.linalg.lstsq(rows, wanted)[0], atol=1e-4)


def test_pressure_goes_round_a_body_and_its_shadow():
    mask = (np.hypot(X - 0.4, Y + 0.5) < 0.45) | ((abs(X - 0.4) < 0.3) & (Y < -0.5))
    found = pressure(masked(mask))
    assert (np.isnan(found) == mask).all() and error(found, EXACT) < 0.05
    np.testing.assert_allclose(np.nanmean(found, (1, 2)), 0, atol=1e-6)


def test_parts_are_named_and_their_levels_carried_across_a_shadow():
    with pytest.warns(jf.FusionWarning, match=r"2 parts \(y -2 to 2, x -2 to 0.6; .* x 1 to 2.6"):
        found = pressure(masked(abs(X - 0.8) < 0.1))
    left, right = ((found - EXACT)[:, side].mean() for side in (X < 0.7, X > 0.9))
    assert abs(left - right) < 0.2 * abs(EXACT[:, X < 0.7].mean() - EXACT[:, X > 0.9].mean())


def test_a_lost_vector_spoils_only_its_neighbours():
    gap = np.zeros(EXACT.shape, bool)
    gap[3, 10, 12] = True
    found = pressure(masked(gap))
    assert np.isnan(found).sum() == 1 + 3 * 4 and error(found, EXACT) < 0.04


def test_units_density_and_the_level_at_a_point():
    axes = [jf.Axis(name, 10 * line, "mm") for name, line in LINES.items()]
    speeds = {name: 200 * values for name, values in FIELD.values.items()}
    field = jf.Field(speeds, 5 * T, axes, {"u": "cm/s", "v": "cm/s", "t": "ms"})
    options = {"viscosity": 0.02 * 0.02, "density": 1.2, "zero_at": {"x": -20, "y": 20}}
    found = jf.derive(field, ["pressure", "vorticity"], **options)
    plain = jf.derive(FIELD, ["pressure", "vorticity"], viscosity=0.02).values
    assert found.units == {"pressure": "Pa", "vorticity": "s-1", "t": "ms"}
    shifted = plain["pressure"] - plain["pressure"][:, -1:, :1]
    np.testing.assert_allclose(found.values["pressure"], 1.2 * 2**2 * shifted, atol=1e-4)
    np.testing.assert_allclose(found.values["vorticity"], 200 * plain["vorticity"], atol=0.01)


def test_the_command_streams_blocks_and_every_keeps_the_derivative(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    whole = pressure(FIELD)
    jf.save(FIELD, "field.h5")
    monkeypatch.setattr(deriving, "_BLOCK_BYTES", 3 * EXACT[0].nbytes)
    for flags, kept in (("", whole), ("--every 3 --window 0.1:", whole[1::3])):
        line = f"derive field.h5 p.h5 pressure --viscosity 0.02 --overwrite {flags}"
        assert main(line.split()) == 0
        np.testing.assert_allclose(jf.load("p.h5").values["pressure"], kept, atol=1e-5)
    assert command.QUANTITIES == quantities.QUANTITIES


def test_it_compiles_and_has_true_gradients_beside_a_mask():
    direction = np.random.default_rng(0).normal(size=EXACT.shape)
    mask = np.hypot(X - 1.5, Y) < 0.3

    def loss(u, mask=mask):
        values = {"u": u + np.where(mask, np.nan, 0), "v": FIELD.values["v"]}
        return (pressure(jf.Field(values, T, LINES))[:, :5] ** 2).sum()

    u = FIELD.values["u"]
    value, slope = jax.jit(jax.value_and_grad(loss))(u)
    compiled = jax.jit(loss)
    change = (compiled(u + 1e-4 * direction) - compiled(u - 1e-4 * direction)) / 2e-4
    assert np.vdot(slope, direction) == pytest.approx(float(change), rel=0.02)
    assert float(value) == pytest.approx(loss(u), rel=0.05)


def test_instants_that_are_too_far_apart_get_a_warning():
    with pytest.warns(jf.FusionWarning, match="1.2 apart, which is too far"):
        pressure(taylor(12 * T - 3.6, LINES)[0])


@pytest.mark.parametrize(
    ("field", "names", "options", "message"),
    [
        (FIELD, "enstrophy", {}, "cannot derive 'enstrophy'"),
        (FIELD, [], {}, "no quantity"),
        (FIELD, "pressure", {"viscosity": -1}, "the viscosity is -1"),
        (FIELD, "pressure", {"density": np.nan}, "the density is nan"),
        (FIELD, "pressure", {"zero_at": {"x": 9, "y": 0}}, "along 'x', from -2 to 2.6"),
        (masked(X < -1), "pressure", {"zero_at": {"x": -2, "y": 0}}, "which is masked"),
        (masked(X < 9), "pressure", {}, "all are masked"),
        (taylor(T[:1], LINES)[0], "pressure", {}, "one instant"),
        (jf.Field({"u": EXACT}, T, LINES), "q", {}, r"q needs the velocity along y \(v\)"),
    ],
)
def test_bad_input_is_refused(field, names, options, message):
    with pytest.raises(jf.InputError, match=message):
        jf.derive(field, names, **options)
