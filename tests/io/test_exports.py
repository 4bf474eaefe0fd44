"""Exports, read back with VTK's own readers, which are ParaView's."""

import shutil
from pathlib import Path
from xml.etree import ElementTree

import h5py
import jax
import numpy as np
import pytest
import xarray
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline
from vtkmodules.vtkIOGeometry import vtkTecplotReader
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

import jaxfusion as jf
from jaxfusion.cli import main

TIMES = 100 + np.arange(9) / 4
LINES = {"x": np.array([0, 1, 3, 4.5]), "y": np.array([10.0, 12, 13]), "z": np.array([-2.0, -1])}


def flow(t, x=0, y=0, z=0):
    """Each value tells its time and place."""
    return (t - 100) + 2 * x + 30 * y + 500 * z


def field(axes="yx", names="uv", falling="", **more):
    lines = {name: LINES[name][:: -1 if name in falling else 1] for name in axes}
    t, *space = np.meshgrid(TIMES, *lines.values(), indexing="ij")
    values = flow(t, **dict(zip(axes, space, strict=True))).astype(np.float32)
    return jf.Field({name: (k + 1) * values for k, name in enumerate(names)}, TIMES, lines, **more)


def contents(mesh):
    points = np.array([mesh.GetPoint(k) for k in range(mesh.GetNumberOfPoints())])
    data = mesh.GetPointData()
    arrays = (data.GetArray(k) for k in range(data.GetNumberOfArrays()))
    return points, {array.GetName(): vtk_to_numpy(array).copy() for array in arrays}


def play(path, time):
    reader = vtkXdmfReader()
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    times = reader.GetOutputInformation(0).Get(Pipeline.TIME_STEPS())
    reader.UpdateTimeStep(time)
    return times, *contents(reader.GetOutputDataObject(0))


def zones(path):
    reader = vtkTecplotReader()
    reader.SetFileName(str(path))
    reader.Update()
    blocks = reader.GetOutput()
    return [contents(blocks.GetBlock(k)) for k in range(blocks.GetNumberOfBlocks())]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("axes", "names", "falling", "vector"),
    [
        ("yx", "uv", "", [1, 2, 0]),
        ("xy", "vu", "", [2, 1, 0]),
        ("yx", ["Vx", "Vy"], "y", [1, 2, 0]),
        ("yz", "vw", "", [0, 1, 2]),
        ("zyx", "uvw", "", [1, 2, 3]),
        ("xzy", "uvw", "x", [1, 2, 3]),
        ("x", "u", "", [1, 0, 0]),
    ],
)
def test_paraview_gets_each_value_at_its_place_and_time(axes, names, falling, vector):
    jf.save(field(axes, names, falling), "flow.h5")
    assert main("export flow.h5 flow.xdmf --window 100.5: --every 2".split()) == 0
    times, points, arrays = play("flow.xdmf", 101)
    assert times == (100.5, 101, 101.5, 102)
    assert len(np.unique(points, axis=0)) == np.prod([len(LINES[name]) for name in axes])
    np.testing.assert_array_equal(arrays[names[0]], flow(101, *points.T))
    np.testing.assert_array_equal(arrays["velocity"], np.outer(flow(101, *points.T), vector))


def test_the_index_that_paraview_opens_with_no_choice_of_reader():
    jf.save(field("xy"), "flow.h5")
    jf.export("flow.h5", "flow.xmf2")
    _, points, arrays = play("flow.xmf2", 101)
    np.testing.assert_array_equal(arrays["velocity"], np.outer(flow(101, *points.T), [1, 2, 0]))


def test_an_xdmf_names_each_instant_for_the_readers_of_version_3():
    """VTK's wheel has no such reader. ParaView's aborts at a reference."""
    jf.save(field(), "flow.h5")
    jf.export("flow.h5", "flow.xdmf", window=(100.5, 100.5))
    root = ElementTree.parse("flow.xdmf").getroot()
    assert not root.findall(".//*[@Reference]")
    assert (
        root.find(".//Attribute[@Name='v']/DataItem").text == "flow.h5:/v|2 0 0:1 1 1:1 3 4:9 3 4"
    )


@pytest.mark.parametrize(
    ("dtype", "stored", "attrs"),
    [
        ("f4", 900, {"valid_range": np.float32([0, 800])}),
        ("f4", -5, {"valid_min": np.float32(0)}),
        ("f4", 9.969209968386869e36, {}),
        ("i2", -32767, {}),
        ("i2", -5, {"_Unsigned": "true"}),
    ],
)
def test_xdmf_passes_on_no_number_that_stands_for_something_else(dtype, stored, attrs):
    values = field().values["u"].astype(dtype)
    coordinates = {"t": TIMES, "y": LINES["y"], "x": LINES["x"]}
    dataset = xarray.Dataset({"u": (("t", "y", "x"), values, attrs)}, coordinates)
    dataset.to_netcdf("whole.nc", encoding={"u": {"_FillValue": None}})
    jf.export("whole.nc", "whole.xmf2")
    dataset["u"][4, 1, 1] = stored
    dataset.to_netcdf("gap.nc", encoding={"u": {"_FillValue": None}})
    with pytest.raises(jf.InputError, match="plain copy"):
        jf.export("gap.nc", "gap.xmf2")


@pytest.mark.parametrize("names", ["yx", "yz", ("row", "column")])
def test_tecplots_mesh_stands_whatever_the_axes_names_and_units(names):
    axes = [jf.Axis(name, LINES[line], "mm") for name, line in zip(names, "yx", strict=True)]
    jf.save(jf.Field(field().values, TIMES, axes), "flow.h5")
    jf.export("flow.h5", "flow.dat", window=(101, 101))
    ((points, arrays),) = zones("flow.dat")
    along = points[:, 2 if names == "yz" else 0]
    np.testing.assert_array_equal(arrays["u"], flow(101, along, points[:, 1]))
    if names == "yx":
        assert [axis.units for axis in jf.read_lab_files("flow.dat").axes] == ["mm", "mm"]


def test_a_clock_that_counts_frames_has_units_that_cf_knows():
    counted = field(units={"t": "frame"})
    jf.save(counted, "flow.h5")
    with xarray.open_dataset("flow.h5") as opened:
        assert opened["t"].units == "1"
        assert jf.from_xarray(opened).units == jf.load("flow.h5").units == {"t": "frame"}


def test_the_index_copies_no_data_and_moves_with_its_file(tmp_path):
    (tmp_path / "run/views").mkdir(parents=True)
    jf.save(field(), "run/flow.h5")
    jf.export("run/flow.h5", "run/views/flow.xdmf")
    shutil.move("run", "moved")
    with h5py.File("moved/flow.h5", "r+") as file:
        file["u"][0] = 7
    assert (play(tmp_path / "moved/views/flow.xdmf", 100)[2]["u"] == 7).all()


@pytest.mark.parametrize("scale", [2e-2, -2e-2])
def test_packed_integers_with_time_last(scale):
    values = field().values["u"]
    coordinates = {"t": TIMES, "y": LINES["y"], "x": LINES["x"]}
    dataset = xarray.Dataset({"u": (("t", "y", "x"), values)}, coordinates).transpose(..., "t")
    packing = {"dtype": "i2", "scale_factor": scale, "add_offset": -50.0, "_FillValue": -32768}
    dataset.to_netcdf("flow.nc", encoding={"u": packing})
    jf.export("flow.nc", "flow.xdmf")
    _, points, arrays = play("flow.xdmf", 102)
    for found in (arrays["u"], arrays["velocity"][:, 0]):
        np.testing.assert_allclose(found, flow(102, *points.T), atol=0.011)

    dataset.where(dataset.x > 0).to_netcdf("gaps.nc", encoding={"u": packing})
    with pytest.raises(jf.InputError, match="fill value"):
        jf.export("gaps.nc", "gaps.xdmf")


def test_names_stay_text():
    names = ['<a b="c">&amp; $0', "速度", "velocity", "u\\"]
    jf.save(field(names=names, units={names[0]: '"\nZONE'}), source := "é & <b>.h5")
    jf.export(source, "flow.xdmf", velocity=[names[1], "", names[0]])
    _, points, arrays = play("flow.xdmf", 100)
    expected = flow(100, *points.T)
    np.testing.assert_array_equal(
        [arrays[name] for name in names], np.outer([1, 2, 3, 4], expected)
    )
    np.testing.assert_array_equal(arrays["velocity_vector"], np.outer(expected, [2, 0, 1]))

    jf.export(source, "flow.dat", window=(100, 100))
    ((points, arrays),) = zones("flow.dat")
    assert list(arrays)[1:] == ["速度", "velocity", "u_"]
    np.testing.assert_array_equal(list(arrays.values()), np.outer([1, 2, 3, 4], expected))


@pytest.mark.parametrize("axes", ["yx", "xy", "zxy"])
def test_tecplot_gets_a_window_with_its_gaps_marked(axes, tmp_path):
    truth = field(axes, units={"u": "m/s"})
    truth.values["v"][3].flat[5] = np.nan
    jf.save(truth, "flow.h5")
    assert main("export flow.h5 flow.dat --window 100.5:100.75".split()) == 0
    (_, first), (points, second) = zones("flow.dat")
    np.testing.assert_array_equal(second["u [m_s]"], flow(100.75, *points.T))
    assert first["isValid"].all() and np.flatnonzero(second["isValid"] == 0) == [5]
    assert "SOLUTIONTIME=100.75\n" in (tmp_path / "flow.dat").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("out.vtk", "unknown kind of export"),
        ("out.dat --window 0:1", "no instant lies"),
        ("out.xdmf --velocity u,q", "List its components"),
        ("out.xdmf", "cannot name the dataset"),
    ],
)
def test_bad_input_leaves_nothing(arguments, message, tmp_path, capsys):
    jf.save(field(names=["u", "a:b"]), "flow.h5")
    assert main(["export", "flow.h5", *arguments.split()]) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["flow.h5"]


def test_outputs_follow_cf_and_name_their_command():
    jf.save(jf.subsample(field(units={"u": "m s-1"}), 2, 2), "measured.h5")
    for out in ("a.h5", "b c.h5"):
        assert main(["fuse", "measured.h5", out, "--method", "time"]) == 0
    with xarray.open_dataset("b c.h5", engine="netcdf4") as opened:
        assert opened.history == "jaxfusion fuse measured.h5 'b c.h5' --method time"
        assert opened.Conventions.startswith("CF-")
        assert all(variable.attrs["long_name"] for variable in opened.variables.values())
    first, second = jf.load("a.h5"), jf.load("b c.h5")
    assert jax.tree.all(jax.tree.map(np.array_equal, first, second))

    jf.save(result := jf.Reconstruction(first.mean, first.mean, first._labels), "std.h5")
    with xarray.open_dataset("std.h5") as opened:
        assert opened[opened.u.ancillary_variables].units == "m s-1"
        for name, variable in result.to_xarray().variables.items():
            assert variable.attrs == opened[name].attrs
    jf.export("std.h5", "std.xdmf")
    assert set(play("std.xdmf", 100)[2]) == {"u", "v", "u_std", "v_std", "velocity"}
    jf.export("measured.h5", "measured.xdmf")
    assert play("measured.xdmf", 100)[0] == tuple(TIMES[::2])


def test_the_exports_of_format_2_still_open():
    kept = Path(__file__).parent / "format-2"
    stored = jf.load(kept / "field.h5")
    in_xdmf, in_tecplot = play(kept / "field.xdmf", 0.4)[2], zones(kept / "field.dat")[0][1]
    for values in (in_xdmf["u"], in_tecplot["u [m_s]"]):
        np.testing.assert_allclose(values, stored.values["u"][0].ravel(), rtol=1e-6)
