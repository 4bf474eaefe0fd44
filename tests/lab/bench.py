"""A small known flow, and ways to write it down as a lab would."""

import numpy as np

import jaxfusion as jf

X = -1.5 + 0.625 * np.arange(5)
Y = 2.0 + 0.75 * np.arange(4)
RATE = 10.0
U, V = np.random.default_rng(6).uniform(1, 9, (2, 3, len(X), len(Y))).round(3)
"""Three frames (t, x, y)."""
WIRES = np.random.default_rng(7).uniform(1, 9, (21, 2)).round(3)
TICKS = np.arange(21) / 100
POSITIONS = "name,x,y\na,0.375,2.75\nb,-0.25,3.5\n"
MESH_X, MESH_Y = np.meshgrid(X, Y)
BAD = np.zeros(U[0].shape, bool)
BAD[1, 2] = BAD[4, 0] = True


def rows(frame, *more):
    """x, y, u, v and any more arrays (x, y) as the columns of a table, x fastest."""
    columns = [*np.meshgrid(X, Y, indexing="ij"), U[frame], V[frame], *more]
    return np.stack([np.broadcast_to(column, U[0].shape).T.ravel() for column in columns], 1)


def with_bad(frame, value):
    table = rows(frame)
    table[BAD.T.ravel(), 2:] = value
    return table


def cells(arrays):
    packed = np.empty(len(arrays), object)
    packed[:] = list(arrays)
    return packed


def lines(table, delimiter=",", form="%.8g"):
    return "".join(delimiter.join(form % value for value in row) + "\n" for row in table)


def clean(frame):
    return "x,y,u,v\n" + lines(rows(frame))


def write(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def write_frames(folder, content=clean, numbers=(1, 2, 3)):
    return [write(folder / f"B{n}.txt", content(frame)) for frame, n in enumerate(numbers)]


def read_frames(folder, content=clean, **options):
    return jf.read_lab_files(write_frames(folder, content), **{"snapshot_rate": RATE} | options)


def read_probes(folder, probes, positions=POSITIONS, frames=clean, **options):
    """`probes` is a file, or its content."""
    if isinstance(probes, str | bytes):
        probes = write(folder / "wires.csv", probes)
    positions = write(folder / "rake.csv", positions)
    return read_frames(folder, frames, probes=probes, positions=positions, **options)


def assert_flow(measured, bad=False, times=(0, 0.1, 0.2)):
    assert [axis.name for axis in measured.axes] == ["x", "y"]
    for axis, expected in zip(measured.axes, (X, Y), strict=True):
        np.testing.assert_allclose(axis.coordinates, expected, atol=1e-6)
    np.testing.assert_allclose(measured.snapshot_times, times, atol=1e-9)
    assert list(measured.snapshots) == ["u", "v"]
    for record, expected in zip(measured.snapshots.values(), (U, V), strict=True):
        np.testing.assert_allclose(record[:], np.where(bad, np.nan, expected), rtol=1e-6)


def assert_wires(measured, samples=WIRES, times=TICKS):
    assert list(measured.probes) == ["u"]
    np.testing.assert_allclose(measured.probes["u"], samples, rtol=1e-6)
    np.testing.assert_allclose(measured.probe_times, times, atol=3e-7)
    np.testing.assert_allclose(measured.positions["x"], [0.375, -0.25])
    np.testing.assert_allclose(measured.positions["y"], [2.75, 3.5])
