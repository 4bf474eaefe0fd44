import json

import h5py
import numpy as np
import pytest
import xarray

import jaxfusion as jf
from jaxfusion.cli import main
from tests.flows import gaussian_flow

SKIPPED = {"source": None, "imputation_variance": None}


@pytest.fixture(scope="module")
def truth():
    return gaussian_flow((25, 7, 8), (5, 3, 3))


def as_dataset(truth):
    coordinates = {"t": truth.times} | {axis.name: axis.coordinates for axis in truth.axes}
    return xarray.Dataset({"u": (("t", "y", "z"), truth.values["u"])}, coordinates)


@pytest.mark.parametrize("lazy", [False, True])
def test_measurements_survive_a_file(truth, tmp_path, lazy):
    measured = jf.subsample(truth, 3, 4)
    jf.save(measured, tmp_path / "m.h5")
    loaded = jf.load(tmp_path / "m.h5", lazy=lazy)
    assert (loaded.axes, loaded.units) == (truth.axes, truth.units)
    np.testing.assert_array_equal(loaded.snapshots["u"][1:6:2], truth.values["u"][4:24:8])
    np.testing.assert_array_equal(loaded.probes["u"], truth.values["u"][:, ::3, ::3].reshape(25, 9))
    np.testing.assert_array_equal(loaded.positions["z"], np.tile([0, 1.5, 3], 3))


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf"])
def test_xarray_opens_what_is_written(truth, tmp_path, engine):
    measured = jf.subsample(truth, 3, 4)
    result = jf.fuse(measured, "diagonal", homogeneous="z")
    jf.save(result, tmp_path / "r.h5")
    jf.save(measured, tmp_path / "m.h5")
    with xarray.open_dataset(tmp_path / "r.h5", engine=engine, decode_timedelta=False) as opened:
        xarray.testing.assert_equal(opened, result.to_xarray())
        assert (opened.u.units, opened.z.period, opened.method) == ("m/s", 4.0, "diagonal")
        assert json.loads(opened.options) == {"homogeneous": ["z"]}
        assert opened.jaxfusion_format == 3
    with xarray.open_dataset(tmp_path / "m.h5", engine=engine, group="probes") as opened:
        assert (opened.u.dims, opened.y.dims) == (("t", "probe"), ("probe",))


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf"])
def test_a_packed_and_transposed_file_from_xarray(truth, tmp_path, engine):
    dataset = as_dataset(truth).transpose("y", "t", "z").copy(deep=True)
    dataset["u"][2, 3, 4] = np.nan
    dataset["mask"] = dataset.u[:, 0] > 0
    packing = {"dtype": "i2", "scale_factor": 1e-3, "add_offset": 3.0, "_FillValue": -9999}
    dataset.to_netcdf(tmp_path / "f.nc", engine=engine, encoding={"u": packing})
    loaded = jf.load(tmp_path / "f.nc")
    assert list(loaded.values) == ["u"]
    np.testing.assert_allclose(loaded.values["u"], dataset.u.transpose("t", "y", "z"), atol=6e-4)


def test_probes_in_other_units_are_converted(truth, tmp_path):
    measured = jf.subsample(truth, 3, 4)
    jf.save(measured, tmp_path / "m.h5")
    with h5py.File(tmp_path / "m.h5", "r+") as file:
        for name, units, factor in (("t", "ms", 1e3), ("y", "m", 1e-3), ("u", "cm/s", 100)):
            file["probes"][name][...] *= factor
            file["probes"][name].attrs["units"] = units
    loaded = jf.load(tmp_path / "m.h5")
    np.testing.assert_allclose(loaded.probe_times, measured.probe_times)
    np.testing.assert_allclose(loaded.positions["y"], measured.positions["y"])
    np.testing.assert_allclose(loaded.probes["u"], measured.probes["u"], rtol=1e-6)


def test_plain_h5py_opens_unless_its_axes_cannot_be_told_apart(tmp_path):
    values = np.arange(60.0).reshape(3, 5, 4)
    with h5py.File(tmp_path / "f.h5", "w") as file:
        file.update(u=values, t=np.arange(3), a=np.arange(4), b=np.arange(5))
    assert [axis.name for axis in jf.load(tmp_path / "f.h5").axes] == ["b", "a"]
    with h5py.File(tmp_path / "f.h5", "w") as file:
        file.update(u=values[:, :4], t=np.arange(3), a=np.arange(4), b=np.arange(4))
    with pytest.raises(jf.InputError, match="dimension scales"):
        jf.load(tmp_path / "f.h5")


def test_a_newer_format_and_a_foreign_class_are_refused(truth, tmp_path):
    path = tmp_path / "model.h5"
    jf.save(jf.fit(jf.subsample(truth, 3, 4), "time"), path)
    with h5py.File(path, "r+") as file:
        del file["tree"]
        file["tree"] = json.dumps({"class": "pathlib.Path", "fields": {}})
    with pytest.raises(jf.InputError, match="not defined here"):
        jf.load(path)
    with h5py.File(path, "r+") as file:
        file.attrs["jaxfusion_format"] = 99
    with pytest.raises(jf.InputError, match="Upgrade"):
        jf.load(path)


def test_save_replaces_a_file_only_if_told_to(truth, tmp_path):
    path = tmp_path / "f.h5"
    path.write_text("precious")
    with pytest.raises(jf.InputError, match="exists"):
        jf.save(truth, path)
    assert path.read_text() == "precious"
    jf.save(truth, path, overwrite=True)
    np.testing.assert_array_equal(jf.load(path).values["u"], truth.values["u"])
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("axes", [(), [jf.Axis("y", [0, 5], "mm"), jf.Axis("x", [0, 9], "mm")]])
def test_sensors_alone_survive_a_file(tmp_path, capsys, axes):
    values = np.random.default_rng(0).normal(size=(6, 2))
    units = {"u": "m/s", "p": "Pa", "t": "s"} | ({} if axes else {"y": "mm", "x": "mm"})
    measured = jf.Measurements(
        axes=axes,
        probes={"u": values},
        probe_times=np.arange(6),
        positions={"y": [1, 2], "x": [3, 3]},
        probe_names=["a", "b"],
        signals={"p": values[::2]},
        signal_times=[0, 2, 4],
        units=units,
    )
    jf.save(measured, path := tmp_path / "m.h5")
    with h5py.File(path) as file:
        assert "snapshots" not in file
    loaded = jf.load(path)
    np.testing.assert_equal(vars(loaded) | SKIPPED, vars(measured) | SKIPPED)
    assert list(loaded.positions) == ["y", "x"]
    assert main(["info", str(path)]) == 0
    assert "a, b; y from 1 to 2 mm; x = 3 mm" in capsys.readouterr().out


def test_signals_alone_from_xarray(tmp_path):
    taps = xarray.Dataset(
        {"p": (("t", "tap"), np.eye(3))}, {"t": ("t", [0, 1, 2], {"units": "ms"})}
    )
    taps.to_netcdf(tmp_path / "m.nc", group="signals")
    loaded = jf.load(tmp_path / "m.nc")
    assert (loaded.snapshots, loaded.units) == ({}, {"t": "ms"})
    np.testing.assert_array_equal(loaded.signals["p"], np.eye(3))
