import jax
import numpy as np
import pytest

import jaxfusion as jf
from jaxfusion.physics.equations import Equations
from jaxfusion.physics.flow import Flow

VISCOSITY, STREAM, TIMES = 0.3, (0.9, -0.4, 0.6), 0.05 * np.arange(5)


def beltrami(t, x, y, z):
    """The ABC flow, carried by a stream. It solves the Navier-Stokes equations as it decays."""
    x, y, z = (at - speed * t for at, speed in zip((x, y, z), STREAM, strict=True))
    parts = (
        np.sin(z) + 0.5 * np.cos(y),
        0.7 * np.sin(x) + np.cos(z),
        0.5 * np.sin(y) + 0.7 * np.cos(x),
    )
    return [
        speed + np.exp(-VISCOSITY * t) * part for speed, part in zip(STREAM, parts, strict=True)
    ]


def taylor_green(t, x, y):
    x, y, size = x - STREAM[0] * t, y - STREAM[1] * t, np.exp(-2 * VISCOSITY * t)
    return STREAM[0] + size * np.sin(x) * np.cos(y), STREAM[1] - size * np.cos(x) * np.sin(y)


@pytest.mark.parametrize(("solution", "names"), [(taylor_green, "yx"), (beltrami, "zxy")])
def test_an_exact_solution_leaves_no_residual_unless_the_viscosity_is_left_out(solution, names):
    axes = [jf.Axis(name, np.arange(24) * np.pi / 12, period=2 * np.pi) for name in names]
    t, *places = np.meshgrid(TIMES, *(axis.coordinates for axis in axes), indexing="ij")
    velocity = solution(t, **dict(zip(names, places, strict=True)))
    flow = Flow.of(axes, "uvw"[: len(axes)], {}, "a test")
    viscous, inviscid = (Equations(flow, flow.mask({}), x) for x in (VISCOSITY, None))

    @jax.jit
    def residuals(velocity):
        transports = (x.transport(velocity, TIMES) for x in (viscous, inviscid))
        return viscous.divergence(velocity), *transports

    divergence, transport, without = (abs(np.array(x)).max() for x in residuals(velocity))
    assert divergence < 1e-4 and transport < 0.02 * without and without > 0.25
