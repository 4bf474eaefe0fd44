import pytest

from jaxfusion.data.units import factor


@pytest.mark.parametrize(
    "spelling",
    [
        "mm/s",
        "MM / S",
        "mm s-1",
        "mm.s^-1",
        "mm·s⁻¹",
        "mm*s**-1",
        "millimeter second-1",
        "mms-1",
        "millimetres per second",
    ],
)
def test_a_speed_in_any_spelling(spelling):
    assert factor(spelling, "m/s") == pytest.approx(1e-3)


@pytest.mark.parametrize(
    ("source", "target", "expected"),
    [
        ("µs", "ms", 1e-3),
        ("in", "mm", 25.4),
        ("km/h", "m/s", 1 / 3.6),
        ("pixel", "px", 1),
        ("", "m", 1),
        ("KPA", "kPa", 1),
        ("Meter", "mm", 1e3),
    ],
)
def test_factors(source, target, expected):
    assert factor(source, target) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("source", "target"),
    [("px", "mm"), ("ms", "m/s"), ("m/s^2", "m/s"), ("mPa", "MPa"), ("Mm", "mm"), ("mV", "MV")],
)
def test_other_quantities_do_not_convert(source, target):
    assert factor(source, target) is None
