"""xarray objects and masked arrays."""

import numpy as np
import pytest
import xarray

import jaxfusion as jf
from tests.lab.bench import TICKS, WIRES, U, V, X, Y, assert_flow, assert_wires

T = np.arange(3) / 10


def snapshots(times=T):
    return xarray.Dataset(
        {
            "u": (("x", "time", "y"), U.swapaxes(0, 1), {"units": "m/s"}),
            "v": (("y", "x", "time"), V.T),
            "mask": (("x", "y"), U[0]),
        },
        {"time": times, "x": ("x", X, {"units": "mm", "period": 3.125}), "y": Y},
    )


def probes(times=TICKS):
    return xarray.DataArray(
        1e3 * WIRES.T,
        {
            "wire": ["a", "b"],
            "t": times,
            "x": ("wire", [0.0375, -0.025], {"units": "cm"}),
            "y": ("wire", [2.75, 3.5]),
        },
        ("wire", "t"),
        "u",
        {"units": "mm/s"},
    )


def dated(seconds):
    return np.datetime64("2024-05-01T12:00") + np.round(1e3 * seconds).astype("m8[ms]")


def test_a_dataset_becomes_a_field():
    field = jf.from_xarray(snapshots())
    np.testing.assert_array_equal(field.values["v"], V)
    assert (list(field.values), field.axes[0].period) == (["u", "v"], 3.125)


@pytest.mark.parametrize("clock", [np.asarray, dated])
def test_two_objects_become_measurements(clock):
    measured = jf.from_xarray(snapshots(clock(T + 0.01)), probes(clock(TICKS)))
    assert_flow(measured, times=T + 0.01)
    assert_wires(measured)
    assert measured.probe_names == ("a", "b")


def test_a_measurements_file_comes_back_through_a_tree(tmp_path):
    jf.save(jf.from_xarray(snapshots(), probes()), tmp_path / "a.h5")
    with xarray.open_datatree(tmp_path / "a.h5", engine="h5netcdf") as tree:
        measured = jf.from_xarray(tree)
    assert_flow(measured)
    assert_wires(measured)


def test_missing_coordinates_are_refused():
    with pytest.raises(jf.InputError, match="'y' has no coordinates"):
        jf.from_xarray(snapshots().drop_vars("y"))
    with pytest.raises(jf.InputError, match="are dates"):
        jf.from_xarray(snapshots(), probes(dated(TICKS)))


@pytest.mark.parametrize("dims", [("y", "x", "t"), ("y", "x", "time"), ("y", "x", "frame")])
def test_the_constructor_goes_by_dimension_names_where_sizes_cannot_tell(dims):
    cube = U[:, :3, :3]
    arrays = {"u": xarray.DataArray(cube.T, dims=dims)}
    measured = jf.Measurements(arrays, T, {"x": X[:3], "y": Y[:3]})
    np.testing.assert_array_equal(measured.snapshots["u"], cube)


def test_the_constructor_refuses_dimensions_it_cannot_place():
    arrays = {"u": xarray.DataArray(U[:, :3, :3], dims=("row", "column", "t"))}
    with pytest.raises(jf.InputError, match="Rename"):
        jf.Measurements(arrays, T, {"x": X[:3], "y": Y[:3]})


def test_a_mask_becomes_nan():
    arrays = {"u": np.ma.masked_array(U, U > 8), "v": np.ma.masked_array(V, U > 8)}
    assert_flow(jf.Measurements(arrays, T, {"x": X, "y": Y}), U > 8)


@pytest.mark.parametrize("clock", [np.asarray, dated])
@pytest.mark.parametrize("wired", [True, False])
def test_signals_with_or_without_probes_and_back_through_a_tree(tmp_path, clock, wired):
    taps = xarray.Dataset(
        {"p": (("tap", "time"), WIRES.T, {"units": "Pa"}), "lift": ("time", WIRES[:, 0])},
        {"time": clock(2 * TICKS), "tap": ["fore", "aft"]},
    )
    measured = jf.from_xarray(snapshots(clock(T)), probes(clock(TICKS)) if wired else None, taps)
    jf.save(measured, tmp_path / "a.h5")
    with xarray.open_datatree(tmp_path / "a.h5", engine="h5netcdf") as tree:
        again = jf.from_xarray(tree)
    for found in (measured, again):
        assert_flow(found)
        np.testing.assert_array_equal(found.signals["p"], WIRES)
        np.testing.assert_array_equal(found.signals["lift"], WIRES[:, :1])
        np.testing.assert_allclose(found.signal_times, 2 * TICKS)
        assert (found.signal_names, found.units["p"]) == ({"p": ("fore", "aft")}, "Pa")
        assert found.probe_count == 2 * wired


def test_a_rake_may_stand_behind_the_field_but_not_far():
    def at(y):
        return probes().assign_coords(y=("wire", [y, y]))

    assert jf.from_xarray(snapshots(), at(5.0)).positions["y"].tolist() == [5, 5]
    with pytest.raises(jf.InputError, match="the rake lies outside the field"):
        jf.from_xarray(snapshots(), at(20.0))
