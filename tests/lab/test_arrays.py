"""Snapshots from NumPy, MATLAB, NetCDF and HDF5 files."""

import h5py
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
    read_frames,
    rows,
    write,
)

pytestmark = pytest.mark.filterwarnings("error::jaxfusion.FusionWarning")

T = np.arange(3) / RATE
BAD = U[0] > 8


def save_npz(path, arrays):
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


def save_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.create_group("run").update(arrays)


def save_matlab_73(path, arrays):
    """MATLAB reverses the dimensions, has at least two, and keeps cells in a group of its own."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            if np.asarray(value).dtype == object:
                cells = [
                    file.create_dataset(f"#refs#/{name}{k}", data=c.T) for k, c in enumerate(value)
                ]
                file.create_dataset(name, data=[[cell.ref for cell in cells]], dtype=h5py.ref_dtype)
            else:
                file[name] = np.atleast_2d(value).T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def stack(order):
    return {"u": np.einsum(f"txy->{order}", U), "v": np.einsum(f"txy->{order}", V)}


WRITERS = [save_npz, save_hdf5, scipy.io.savemat, save_matlab_73]
LAYOUTS = {
    "time first": {**stack("tyx"), "x": X, "y": Y, "t": T},
    "time last": {**stack("yxt"), "x": X, "y": Y},
    "meshes": {**stack("yxt"), "X": MESH_X, "Y": MESH_Y, "Z": 0 * MESH_X + 35, "time": T},
    "falling": {"Vx": U[..., ::-1], "Vy": V[..., ::-1], "x": X, "y": Y[::-1], "snr": U},
    "lists": dict(zip("xyuvt", np.concatenate([rows(k, T[k]) for k in range(3)]).T, strict=True)),
}


@pytest.mark.parametrize("save", WRITERS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_coordinates_tell_the_axes(tmp_path, save, layout):
    save(tmp_path / "run.mat", LAYOUTS[layout])
    assert_flow(jf.read_lab_files(tmp_path / "run.mat", snapshot_rate=RATE))


@pytest.mark.parametrize("save", WRITERS)
def test_one_frame_a_file_with_its_time_and_a_mask(tmp_path, save):
    for k, name in enumerate("cab"):
        frame = {"u": U[k].T, "v": V[k].T, "x": MESH_X, "y": MESH_Y, "t": T[k], "mask": BAD.T}
        save(tmp_path / f"{name}.mat", frame)
    assert_flow(jf.read_lab_files(tmp_path / "*.mat"), BAD)


@pytest.mark.parametrize("save", WRITERS[2:])
def test_pivlab_cells(tmp_path, save):
    session = {
        "x": cells([MESH_X] * 3),
        "y": cells([MESH_Y] * 3),
        "u_original": cells(U.swapaxes(1, 2)),
        "v_original": cells(V.swapaxes(1, 2)),
        "u_component": cells(-U.swapaxes(1, 2)),
        "typevector_filtered": cells([1.0 + BAD.T] * 3),
    }
    save(tmp_path / "run.mat", session)
    assert_flow(jf.read_lab_files(tmp_path / "run.mat", snapshot_rate=RATE), BAD)


def test_one_group_a_frame(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for k, number in enumerate((9, 10, 12)):
            file.create_group(f"frame_{number}").update(u=U[k], v=V[k], x=X, y=Y)
    assert_flow(jf.read_lab_files(tmp_path / "a.h5", snapshot_rate=RATE), times=(0, 0.1, 0.3))
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file["frame_10/y"][:] = Y + 0.1
    with pytest.raises(jf.InputError, match=r"a.h5: frame 2 is on another grid"):
        jf.read_lab_files(tmp_path / "a.h5", snapshot_rate=RATE)


def test_matlab_structs(tmp_path):
    frames = np.array(
        [(X, Y, u, v) for u, v in zip(U, V, strict=True)],
        [(n, object) for n in ("x", "y", "vx", "vy")],
    )
    scipy.io.savemat(tmp_path / "run.mat", {"v": frames, "units": "[m] respectively [m/s]"})
    measured = jf.read_lab_files(tmp_path / "run.mat", snapshot_rate=RATE)
    assert_flow(measured)
    assert (measured.axes[0].units, measured.units["u"]) == ("m", "m/s")


@pytest.mark.parametrize("engine", ["scipy", "netcdf4", "h5netcdf"])
def test_netcdf_with_packing_dates_and_differing_orders(tmp_path, engine):
    dates = np.datetime64("2024-05-01T12:00") + np.arange(3) * np.timedelta64(100, "ms")
    dataset = xarray.Dataset(
        {
            "velocity_x": (("time", "x", "y"), np.where(BAD, np.nan, U), {"units": "m s-1"}),
            "velocity_y": (("y", "time", "x"), np.where(BAD, np.nan, V).transpose(2, 0, 1)),
        },
        {"time": dates, "x": X, "y": Y},
    )
    packed = {"dtype": "i2", "scale_factor": 1e-3, "add_offset": 5.0, "_FillValue": -32768}
    dataset.to_netcdf(tmp_path / "a.nc", engine=engine, encoding={"velocity_x": packed})
    measured = jf.read_lab_files(tmp_path / "a.nc")
    assert_flow(measured, BAD)
    assert measured.units["u"] == "m s-1"


def test_a_record_dimension_is_not_always_time(tmp_path):
    dimensions = ("resolution_z", "resolution_y", "resolution_x")
    dataset = xarray.Dataset({"velocity_z": (dimensions, U[0].T[None])}, attrs={"Time": 14.5})
    dataset.to_netcdf(tmp_path / "a.nc", engine="scipy", unlimited_dims=dimensions[:1])
    with pytest.warns(jf.FusionWarning, match="--spacing"):
        measured = jf.read_lab_files(tmp_path / "a.nc")
    np.testing.assert_array_equal(measured.snapshots["w"][:], U[:1])
    assert measured.snapshot_times.tolist() == [14.5]


def test_a_measurements_file_imports_as_itself(tmp_path):
    jf.save(read_frames(tmp_path), tmp_path / "a.h5")
    assert_flow(jf.read_lab_files(tmp_path / "a.h5"))


def test_a_bare_array_needs_its_axes_and_spacing(tmp_path):
    np.save(tmp_path / "a.npy", np.stack([U, V], -1).swapaxes(1, 2)[:, ::-1])
    with pytest.raises(jf.InputError, match=r"a.npy: .*--axes .*--spacing"):
        jf.read_lab_files(tmp_path / "a.npy")
    measured = jf.read_lab_files(
        tmp_path / "a.npy",
        snapshot_rate=RATE,
        axes=["t", "y", "x", "component"],
        spacing={"x": 0.625, "y": -0.75},
        origin={"x": X[0], "y": Y[-1]},
    )
    assert_flow(measured)


def test_a_square_grid_cannot_tell_its_axes(tmp_path):
    save_npz(tmp_path / "a.npz", {"u": U[:, :4], "x": X[:4], "y": Y, "t": T})
    with pytest.raises(jf.InputError, match="--axes"):
        jf.read_lab_files(tmp_path / "a.npz")
    measured = jf.read_lab_files(tmp_path / "a.npz", axes="tyx")
    np.testing.assert_array_equal(measured.snapshots["u"][:], U[:, :4].swapaxes(1, 2))


@pytest.mark.parametrize("save", WRITERS)
def test_a_cut_off_file_is_refused(tmp_path, save):
    save(path := tmp_path / "a.mat", LAYOUTS["time first"])
    with pytest.raises(jf.InputError, match=r"a.mat: .*cut off"):
        jf.read_lab_files(write(path, path.read_bytes()[:-300]))


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.parametrize("name", ["a.npy", "a.npz"])
def test_pickles_are_never_loaded(tmp_path, name):
    trap = np.array([Trap(tmp_path / "sprung")])
    np.save(tmp_path / "a.npy", trap)
    save_npz(tmp_path / "a.npz", {"u": trap})
    with pytest.raises(jf.InputError, match="pickled"):
        jf.read_lab_files(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


def test_a_file_that_declares_more_than_it_holds_is_refused(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("u", (10**6, 10**3, 10**3), "f4", chunks=(1, 10, 10))
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    for name in ("a.h5", "a.npy"):
        with pytest.raises(jf.InputError, match=r"declares 1000000000000 values.*limit"):
            jf.read_lab_files(tmp_path / name)
