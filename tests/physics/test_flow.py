"""Which variable lies along which axis, and in what units."""

import numpy as np
import pytest

import jaxfusion as jf
from jaxfusion.physics.flow import Flow


def flow(names="yx", variables="uv", length="", speed="", time="", sizes=(3, 4, 5)):
    axes = [jf.Axis(name, np.arange(n), length) for name, n in zip(names, sizes, strict=False)]
    return Flow.of(axes, variables, dict.fromkeys(variables, speed) | {"t": time}, "pressure")


def test_directions_follow_the_names_and_not_the_order():
    assert (flow("yx").along, flow("xy").along, flow("zxy", "wvu").along) == (
        (1, 0),
        (0, 1),
        (1, 2, 0),
    )
    slab = flow("zyx", "uvw", sizes=(1, 3, 4))
    assert (slab.components, slab.normal, slab.directions) == (("u", "v"), "w", "xy")


@pytest.mark.parametrize(
    ("units", "scales", "common"),
    [
        (("", "", ""), (1, 1, 1), ("", "")),
        (("", "", "ms"), (1, 1, 1), ("", "ms")),
        (("mm", "m/s", "ms"), (1e-3, 1, 1e-3), ("m", "s")),
        (("cm", "mm s-1", "s since 2024-05-01"), (1e-2, 1e-3, 1), ("m", "s")),
        (("mm", "m/s", ""), (1e-3, 1, 1), ("m", "s")),
        (("px", "px/s", "ms"), (1, 1, 1e-3), ("px", "s")),
        (("px", "px/frame", "frame"), (1, 1, 1), ("px", "frame")),
        (("D", "U", "D/U"), (1, 1, 1), ("D", "D/U")),
    ],
)
def test_units_are_brought_into_one_system(units, scales, common):
    found = flow("yx", "uv", *units)
    assert (found.axes[0].coordinates[1], found.speed_scales[0], found.time_scale) == scales
    assert (found.length_units, found.time_units) == common


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("yx", "u"), r"pressure needs the velocity along y \(v\)"),
        (("zyx", "uv"), r"along z \(w\)"),
        (("yz", "u"), "The plane lies across u"),
        (("x", "u"), "is a line"),
        (("yx", "uv", "px", "m/s", "s"), "x is in 'px'.* u is in 'm/s'"),
        (("yx", "uv", "px", "px/frame", "s"), "t is in 's'"),
        (("yx", "uv", "mm", "", "s"), "u has no units"),
        (("yx", "uv", "m", "V", "s"), "u is in 'V'"),
    ],
)
def test_refusals_name_their_cause(arguments, message):
    with pytest.raises(jf.InputError, match=message):
        flow(*arguments)


def test_a_stereo_plane_across_the_stream_is_refused():
    records = {
        name: np.full((5, 3, 4), speed) for name, speed in {"u": 1, "v": 0, "w": 0.1}.items()
    }
    flow("yx", "uvw").check_stream_in_plane(records, {}, "pressure")
    with pytest.raises(jf.InputError, match="across the stream: the rms of u"):
        flow("yz", "uvw").check_stream_in_plane(records, {}, "pressure")
