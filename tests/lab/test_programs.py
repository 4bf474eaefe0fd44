"""Files that name their program, and flags whose meaning has to be guessed."""

import struct
import sys

import numpy as np
import pytest
import scipy.io

import jaxfusion as jf
from tests.lab.bench import (
    BAD,
    MESH_X,
    MESH_Y,
    RATE,
    U,
    V,
    X,
    Y,
    assert_flow,
    cells,
    clean,
    lines,
    read_frames,
    rows,
    with_bad,
    write,
)

pytestmark = pytest.mark.filterwarnings("error::jaxfusion.FusionWarning")

ZONE = "ZONE I=5, J=4, F=POINT\n"
POOR_FIRST = np.stack([~BAD, BAD, BAD])


def dantec(k, status, stamp="0"):
    body = zip(lines(rows(k)).splitlines(), status.T.ravel(), strict=True)
    return (
        f">>*HEADER*<<\nFileID:DSExport.CSV\nTimeStamp:{stamp}\n>>*DATA*<<\n"
        "x (mm)[mm],y (mm)[mm],U[m/s],V[m/s],Status\n"
    ) + "".join(f"{row},{flag}\n" for row, flag in body)


FLAGGED = {
    "dantec": lambda k: dantec(k, 16 * BAD),
    "dantec in words": lambda k: dantec(k, np.where(BAD, '"Rejected"', '"Valid"')),
    "dantec tecplot": lambda k: (
        'TITLE="DynamicStudio Exported Data"\nVARIABLES= "x (mm)[mm]" "y (mm)[mm]" "U[m/s]" '
        f'"V[m/s]" "Status"\n{ZONE}{lines(rows(k, BAD), " ")}DATASETAUXDATA Version="2"\n'
    ),
    "davis 10": lambda k: (
        '#DaVis 10.x 2C vector field 4 4 5 "x [mm]";"y [mm]";"Vx [m/s]";"Vy [m/s]"\n'
        + lines(with_bad(k, 0), ";")
    ),
    "davis 10 through a spreadsheet": lambda k: (
        '"#DaVis 10.x 2C vector field 4 4 5 ""x [mm]""";y [mm];Vx [m/s];Vy [m/s]\n'
        + lines(with_bad(k, 0), ";")
    ),
    "davis 10 with units apart": lambda k: (
        '#DaVis 10.2.0 2C vector field 4 4 5 "x" "mm" "y" "mm" "Velocity" "m/s"\n'
        + lines(with_bad(k, 0), "\t")
    ),
    "davis 10 with headings below": lambda k: (
        "#DaVis 10.2.0 2C vector field 4 4 5\nx [mm];y [mm];Vx [m/s];Vy [m/s]\n"
        + lines(with_bad(k, 0), ";")
    ),
    "pivview": lambda k: (
        "# Software: PIVTEC PIVview\n# var 1: 'x' - X in [mm]\n# var 3: 'u' - along X in [m/s]\n"
        f'VARIABLES = "x", "y", "u", "v", "flag"\n{ZONE}'
        + lines(rows(k, np.where(BAD, [1, 2, 5][k], 3 + (U[k] > 5))), " ")
    ),
    "pivlab tecplot": lambda k: (
        "# x [mm] y [mm] u [m/frame] v [m/frame] isNaN?\n"
        f'VARIABLES = "x", "y", "u", "v", "isNaN"\n{ZONE}{lines(rows(k, BAD), " ")}'
    ),
}


@pytest.mark.parametrize("program", FLAGGED)
def test_a_programs_flags_and_units_hold(tmp_path, program):
    measured = read_frames(tmp_path, FLAGGED[program])
    assert_flow(measured, BAD)
    assert measured.units == {"u": "m/s", "v": "m/s", "t": "s"}
    assert [axis.units for axis in measured.axes] == ["mm", "mm"]


def test_a_poor_first_frame_does_not_turn_the_flags_over(tmp_path):
    assert_flow(read_frames(tmp_path, lambda k: dantec(k, 1 * POOR_FIRST[k])), POOR_FIRST)

    def unsigned(k):
        return "x,y,u,v,status\n" + lines(rows(k, POOR_FIRST[k]))

    with pytest.warns(jf.FusionWarning), pytest.raises(jf.InputError, match="--column invalid="):
        read_frames(tmp_path, unsigned)
    assert_flow(read_frames(tmp_path, unsigned, columns={"invalid": "status"}), POOR_FIRST)


@pytest.mark.parametrize("stamps", [("0.13", "0.23", "0.35"), ("#1, 130 ms", "#2, 0.23 s", "0,35")])
def test_dantecs_time_stamp_is_the_frames_time(tmp_path, stamps):
    measured = read_frames(tmp_path, lambda k: dantec(k, 1 * BAD, stamps[k]), snapshot_rate=None)
    assert_flow(measured, BAD, (0.13, 0.23, 0.35))


def test_dantecs_time_stamp_may_be_a_date(tmp_path):
    def content(k):
        return dantec(k, 1 * BAD, f"2024-05-01 12:00:0{k * k}.130")

    assert_flow(read_frames(tmp_path, content, snapshot_rate=None), BAD, (0, 1, 4))


def test_an_unknown_word_in_a_flag_is_not_guessed(tmp_path):
    def content(k):
        return dantec(k, np.where(BAD, "Gut", "Valid"))

    with pytest.raises(jf.InputError, match="'gut', which may be good or bad"):
        read_frames(tmp_path, content)
    assert_flow(read_frames(tmp_path, content, skip="Status"))


def test_jpiv_marks_bad_vectors_by_a_negative_peak(tmp_path):
    for k in range(3):
        write(tmp_path / f"{k}.JVC", lines(rows(k, np.where(BAD, -1, 0.4)), " ", "%+.4E"))
    assert_flow(jf.read_lab_files(tmp_path, snapshot_rate=RATE), BAD)


def test_vector_types_without_headings(tmp_path):
    def content(k):
        return lines(rows(k, np.where(BAD, 2, 1)))

    with pytest.warns(jf.FusionWarning, match=r"codes \[1, 2\].*--column valid=5"):
        assert_flow(read_frames(tmp_path, content), BAD)
    assert_flow(read_frames(tmp_path, content, columns={"valid": 5}))


def test_paraview(tmp_path):
    head = '"Points:0","Points:1","U:0","U:1","p"\n'
    assert_flow(read_frames(tmp_path, lambda k: head + lines(rows(k, 1.5))))


@pytest.mark.parametrize("title", ["", "# PIVlab\n"])
def test_a_column_that_is_not_understood_is_named(tmp_path, title):
    def content(k):
        return title + "x,y,u,v,Gültig\n" + lines(rows(k, ~BAD))

    with pytest.warns(jf.FusionWarning, match="'Gültig'.* not understood"):
        assert_flow(read_frames(tmp_path, content))
    assert_flow(read_frames(tmp_path, content, columns={"valid": "Gültig"}), BAD)
    assert_flow(read_frames(tmp_path, content, skip="Gültig"))


CLOSINGS = [
    ">>*END*<<\n",
    "\nEnd of data\nVectors: 20",
    "a, b, c, d\n",
    "-----\n20 vectors\n",
    "Mean u,10.2\nExported 2024-05-01 12:00\n",
    "2024-05-01 12:00:00 export finished\n",
]


@pytest.mark.parametrize("closing", CLOSINGS)
@pytest.mark.parametrize("zoned", [False, True])
def test_closing_lines_are_passed_over(tmp_path, closing, zoned):
    def content(k):
        table = f"VARIABLES=x,y,u,v\n{ZONE}{lines(rows(k), ' ')}" if zoned else clean(k)
        return table + closing

    assert_flow(read_frames(tmp_path, content))


@pytest.mark.parametrize("last", ["1,4.25,2e", "1,4.25,error,3", "one,4.25,2,3"])
def test_a_faulty_last_row_is_no_closing_line(tmp_path, last):
    with pytest.raises(jf.InputError, match="line 21"):
        read_frames(tmp_path, lambda k: "x,y,u,v\n" + lines(rows(k)[:-1]) + last + "\n")


@pytest.mark.parametrize("sharing", ["VARSHARELIST=([1,2]=1)", "VARSHARELIST=([1-2])", "D=(1,2)"])
@pytest.mark.parametrize("packing", ["POINT", "BLOCK"])
def test_zones_may_share_their_coordinates(tmp_path, sharing, packing):
    text = "VARIABLES=x,y,u,v\n"
    for k in range(3):
        table = rows(k)[:, 2 * bool(k) :]
        text += f"ZONE I=5 J=4 DATAPACKING={packing} SOLUTIONTIME={k / 10}\n{sharing * bool(k)}\n"
        text += lines(table.T if packing == "BLOCK" else table, " ") + 'TEXT X=1, T="a"\n'
    assert_flow(jf.read_lab_files(write(tmp_path / "a.dat", text)))


def test_pivlabs_second_peak_replaces_the_rejected_first(tmp_path):
    second = (U[0] > 6) & ~BAD
    session = {"x": cells([MESH_X] * 3), "y": cells([MESH_Y] * 3)}
    for name, values in (("u", U), ("v", V)):
        # The last frame was never validated.
        session[f"{name}_original"] = cells([*np.where(second, -77, values[:2]).mT, values[2].T])
        session[f"{name}_filtered"] = cells([*values[:2].mT, np.empty(0)])
    session["typevector_filtered"] = cells([*[(1.0 + BAD + 2 * second).T] * 2, np.empty(0)])
    scipy.io.savemat(tmp_path / "a.mat", session)
    measured = jf.read_lab_files(tmp_path / "a.mat", snapshot_rate=RATE)
    assert_flow(measured, np.stack([BAD, BAD, BAD & False]))


def test_pranas_further_peaks_are_not_frames(tmp_path):
    for k in range(3):
        u, v = (np.stack([values[k].T, -values[k].T, 0 * MESH_X], -1) for values in (U, V))
        arrays = {"X": MESH_X, "Y": MESH_Y, "U": u, "V": v, "Eval": BAD.T * [-1, 1, 100][k]}
        scipy.io.savemat(tmp_path / f"pass2_{k}.mat", arrays)
    assert_flow(jf.read_lab_files(tmp_path, snapshot_rate=RATE), BAD)


def test_pivmat_states_its_units_and_the_order_of_a_square_grid(tmp_path):
    units = {"unitx": "mm", "unity": "mm", "unitvx": "m/s", "unitvy": "m/s"}
    frames = [{"x": X[:4], "y": Y, "vx": U[k, :4], "vy": V[k, :4], **units} for k in range(3)]
    scipy.io.savemat(tmp_path / "a.mat", {"v": cells(frames)})
    measured = jf.read_lab_files(tmp_path / "a.mat", snapshot_rate=RATE)
    np.testing.assert_array_equal(measured.snapshots["u"][:], U[:, :4])
    assert (measured.axes[1].units, measured.units["v"]) == ("mm", "m/s")


def matlab_object(name):
    """A variable of the opaque class, as MATLAB saves a string, a table or a datetime."""

    def element(kind, data):
        return struct.pack("<2I", kind, len(data)) + data + bytes(-len(data) % 8)

    def matrix(array_class, body):
        return element(14, element(6, struct.pack("<2I", array_class, 0)) + body)

    handle = element(5, struct.pack("<2i", 1, 1)) + element(1, b"") + element(6, bytes(4))
    words = b"".join(element(1, word) for word in (name.encode(), b"MCOS", b"datetime"))
    return matrix(17, words + matrix(13, handle))


def test_matlab_objects_are_passed_over(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"u": U, "v": V, "x": X, "y": Y})
    plain = path.read_bytes()
    write(path, plain + matlab_object("recorded") + matlab_object("operator"))
    assert_flow(jf.read_lab_files(path, snapshot_rate=RATE))
    with pytest.warns(jf.FusionWarning, match="'time' is an object"):
        jf.read_lab_files(write(path, plain + matlab_object("time")), snapshot_rate=RATE)
    with pytest.raises(jf.InputError, match="Only MATLAB can read a table"):
        jf.read_lab_files(write(path, plain[:128] + matlab_object("results")))


@pytest.mark.parametrize(("array", "program"), [("piv_flags", "PIVview"), ("Civ1_X", "UVMAT")])
def test_a_rare_layout_is_refused_by_its_name(tmp_path, array, program):
    with scipy.io.netcdf_file(tmp_path / "a.nc", "w") as file:
        file.createDimension("n", 3)
        file.createVariable(array, "f", ["n"])[:] = 1
    with pytest.raises(jf.InputError, match=f"In {program}"):
        jf.read_lab_files(tmp_path / "a.nc")


@pytest.fixture
def davis_buffers():
    """The flow as DaVis holds it: in rows from the top, and with v downwards."""
    lvpyio = pytest.importorskip("lvpyio")
    buffers = []
    for k in range(3):
        vectors = np.ma.zeros((4, 5), lvpyio.vec2c)
        vectors["u"], vectors["v"] = U[k].T[::-1] / 2, -V[k].T[::-1] / 2
        vectors.mask = BAD.T[::-1]
        buffers.append(buffer := lvpyio.arrays_to_buffer(vectors))
        frame = buffer[0]
        frame.grid = lvpyio.Grid(16, 16, 1)
        frame.scales.x = lvpyio.Scale(0.625 / 16, X[0] - 0.625 / 2, "mm")
        frame.scales.y = lvpyio.Scale(-0.75 / 16, Y[-1] + 0.75 / 2, "mm")
        frame.scales.i = lvpyio.Scale(2, 0, "m/s")
        for name in ("U0", "V0"):
            frame.components[name].scale = frame.scales.i
        frame.attributes["AcqTimeSeries"] = f"{100000 * k} µs"
    return lvpyio, buffers


def test_davis_files_and_sets(tmp_path, davis_buffers):
    lvpyio, buffers = davis_buffers
    for k, buffer in enumerate(buffers):
        lvpyio.write_buffer(buffer, str(tmp_path / f"B{k}.vc7"))
    lvpyio.write_set(buffers, str(tmp_path / "run.set"))
    for name in ("*.vc7", "run.set"):
        measured = jf.read_lab_files(tmp_path / name)
        assert_flow(measured, BAD)
        assert (measured.axes[0].units, measured.units["v"]) == ("mm", "m/s")
    whole = (tmp_path / "B0.vc7").read_bytes()
    with pytest.raises(jf.InputError, match="cut off"):
        jf.read_lab_files(write(tmp_path / "B0.vc7", whole[:270]))
    with pytest.raises(jf.InputError, match="limit"):
        jf.read_lab_files(write(tmp_path / "B0.vc7", whole[:8] + b"\0\0\1\0" * 2 + whole[16:]))


def test_davis_files_name_the_extra_that_they_need(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "lvpyio", None)
    with pytest.raises(jf.InputError, match=r"`davis` extra.*export"):
        jf.read_lab_files(write(tmp_path / "B1.VC7", bytes(256)))
