"""Snapshots in a file for each component, as matrices, and with clocks that count frames."""

import numpy as np
import pytest
import scipy.io
import xarray

import jaxfusion as jf
from tests.lab.bench import (
    MESH_X,
    MESH_Y,
    RATE,
    U,
    V,
    X,
    Y,
    assert_flow,
    cells,
    lines,
    read_frames,
    rows,
    write,
)

pytestmark = pytest.mark.filterwarnings("error::jaxfusion.FusionWarning")

STEPS = {"axes": ["y", "x"], "spacing": {"x": 0.625, "y": 0.75}, "origin": {"x": -1.5, "y": 2}}


def read(source, **options):
    return jf.read_lab_files(source, snapshot_rate=RATE, **options)


@pytest.mark.parametrize("kind", ["mat", "npy", "unnamed"])
def test_a_file_for_each_array(tmp_path, kind):
    for name, values in {"U": U.T, "V": V.T, "X": MESH_X, "Y": MESH_Y}.items():
        if kind == "npy":
            np.save(tmp_path / f"{name}.npy", values)
        else:
            scipy.io.savemat(tmp_path / f"{name}.mat", {name if kind == "mat" else "data": values})
    assert_flow(read(tmp_path))
    assert_flow(read(sorted(tmp_path.iterdir())[::-1]))


@pytest.mark.parametrize("form", ["frame_{k}_{name}.txt", "{name}/{k}.txt"])
@pytest.mark.parametrize("kind", ["matrix", "table"])
def test_a_text_file_for_each_frame_and_component(tmp_path, form, kind):
    files = []
    for k, number in enumerate((9, 10, 12)):
        for name, values, column in (("u", U, 2), ("v", V, 3)):
            table = f"x,y,{name} [m/s]\n" + lines(rows(k)[:, [0, 1, column]])
            (path := tmp_path / form.format(k=number, name=name)).parent.mkdir(exist_ok=True)
            files.append(write(path, table if kind == "table" else lines(values[k].T)))
    options = STEPS if kind == "matrix" else {}
    assert_flow(measured := read(files, **options), times=(0, 0.1, 0.3))
    assert measured.units.get("v") == ("m/s" if kind == "table" else None)
    with pytest.raises(jf.InputError, match="a file of each component for every frame"):
        read(files[:-1], **options)


def test_components_on_different_grids_are_refused(tmp_path):
    np.savez(tmp_path / "u.npz", u=U, x=X, y=Y)
    np.savez(tmp_path / "v.npz", v=V, x=X + 1, y=Y)
    with pytest.raises(jf.InputError, match=r"v.npz: its 'x' is not that of"):
        read(tmp_path)


def test_a_frame_as_a_matrix_in_text(tmp_path):
    masked = np.where(Y[0] == Y, np.nan, U)

    def matrix(k):
        return lines(masked[k].T, "\t")

    np.testing.assert_allclose(read_frames(tmp_path, matrix, **STEPS).snapshots["u"][:], masked)
    with pytest.raises(jf.InputError, match="matrix of one component, give --axes y,x"):
        read_frames(tmp_path, lambda k: lines(U[k].T))
    assert_flow(read_frames(tmp_path, lambda k: lines(rows(k)), axes=["y", "x"]))


@pytest.mark.parametrize("turn", [np.transpose, np.asarray], ids=["in columns", "in rows"])
def test_a_snapshot_matrix(tmp_path, turn):
    flat = {"U": turn(U.reshape(3, -1)), "V": turn(V.reshape(3, -1)), "t": [0, 0.1, 0.3]}
    scipy.io.savemat(path := tmp_path / "a.mat", flat | {"X": X, "Y": Y})
    with pytest.raises(jf.InputError, match="flattened frames"):
        read(path)
    scipy.io.savemat(path, flat | {"X": MESH_X.T.ravel(), "Y": MESH_Y.T.ravel()})
    assert_flow(jf.read_lab_files(path), times=(0, 0.1, 0.3))


def test_a_session_of_pivlab_is_named(tmp_path):
    results = cells([MESH_X, MESH_Y, U[0].T, V[0].T, np.zeros(0)])
    scipy.io.savemat(tmp_path / "a.mat", {"resultslist": results, "calxy": 1e-4, "roi": X})
    with pytest.raises(jf.InputError, match="session of PIVlab"):
        read(tmp_path / "a.mat")


@pytest.mark.parametrize("units", ["frame", "frames", "1"])
def test_a_clock_that_counts_frames(tmp_path, units):
    grid = {"t": ("t", [4, 5, 7], {"units": units}), "x": X, "y": Y}
    xarray.Dataset({"u": (list(grid), U), "v": (list(grid), V)}, grid).to_netcdf(tmp_path / "a.nc")
    assert_flow(read(tmp_path / "a.nc"), times=(0, 0.1, 0.3))
    table = f"x,y,u,v,t [{units}]\n" + "".join(lines(rows(k, n)) for k, n in enumerate((4, 5, 7)))
    assert_flow(read(write(tmp_path / "a.csv", table)), times=(0, 0.1, 0.3))


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_unsigned_numbers_in_a_signed_type(tmp_path, engine):
    stored = (U * 7000).round().astype("u2")
    stored[0, 0, :2] = 65535, 65000
    attrs = {"_Unsigned": "true", "scale_factor": 1 / 7000, "_FillValue": np.int16(-1)}
    attrs["valid_range"] = np.uint16([0, 64000]).view("i2")
    grid = {"t": [0, 0.1, 0.2], "x": X, "y": Y}
    dataset = xarray.Dataset({"u": (list(grid), stored.view("i2"), attrs)}, grid)
    dataset.to_netcdf(path := tmp_path / "a.nc", engine=engine)
    found = [read(path).snapshots["u"][:], jf.from_xarray(dataset).values["u"]]
    found.append(jf.from_xarray(xarray.load_dataset(path)).values["u"])
    found += [jf.load(path).values["u"]] if engine == "h5netcdf" else []
    for values in found:
        np.testing.assert_allclose(values, np.where(stored > 64000, np.nan, U), rtol=1e-6)
