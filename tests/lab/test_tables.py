"""Snapshots from text."""

import numpy as np
import pytest

import jaxfusion as jf
from tests.lab.bench import (
    BAD,
    U,
    V,
    X,
    Y,
    assert_flow,
    clean,
    lines,
    read_frames,
    rows,
    with_bad,
    write,
)

pytestmark = pytest.mark.filterwarnings("error")

TECPLOT = 'TITLE="a=b ZONE"\nVARIABLES="X","Y","VX","VY"\nZONE T="1", I=5, J=4'
DAVIS = '#DaVis 8.1.6 2D-vector 32 4 5 "position" "mm" "position" "mm" "velocity" "m/s"\n'


SAME = {
    "clean": clean,
    "semicolons": lambda k: "x;y;u;v\n" + lines(rows(k), ";").replace(".", ","),
    "commas and spaces": lambda k: "x y u v\n" + lines(rows(k), " ").replace(".", ","),
    "quoted commas": lambda k: "x,y,u,v\n" + lines(rows(k), ",", '"%g"').replace(".", ","),
    "utf-16": lambda k: clean(k).encode("utf-16"),
    "utf-16 unmarked": lambda k: clean(k).encode("utf-16-be"),
    "byte-order mark": lambda k: clean(k).encode("utf-8-sig"),
    "code page": lambda k: ("Düse, 20 °C\r\n" + clean(k).replace("\n", "\r\n")).encode("cp1252"),
    "titles": lambda k: f"Run 7\n\nRate,10,,\n2024,,,\n{clean(k)}\n,,,\n",
    "empty rows": lambda k: clean(k).replace("\n", "\n\n \n"),
    "no last line end": lambda k: "x,y,u,v\n" + lines(rows(k), ",", "%.4f").rstrip(),
    "column order": lambda k: "V,Y,U,X\n" + lines(rows(k)[:, [3, 1, 2, 0]]),
    "y fastest": lambda k: "x,y,u,v\n" + lines(sorted(map(tuple, rows(k)))),
    "falling": lambda k: "x,y,u,v\n" + lines(rows(k)[::-1]),
    "no headings": lambda k: lines(rows(k), " ", "%9.4f"),
    "savetxt": lambda k: "# x y u v\n" + lines(rows(k), "\t", "%.18e"),
    "one long number": lambda k: clean(k).replace(
        f"{V[k, 4, 3]:g}\n", f"{V[k, 4, 3] * 1e3:.20f}e-3\n"
    ),
    "lined up": lambda k: "x\ty\tu\tv\n" + lines(rows(k), "\t\t"),
    "over units": lambda k: "x/mm;y/mm;u/(m/s);v/(m/s)\n" + lines(rows(k), ";"),
    "tecplot semicolons": lambda k: TECPLOT + "\n" + lines(rows(k), ";").replace(".", ","),
    "trailing separator": lambda k: clean(k).replace("\n", ",\n"),
    "pandas index": lambda k: ",x,y,u,v\n" + lines(np.c_[np.arange(20), rows(k)]),
    "remarks": lambda k: "x,y,u,v,note\n" + lines(rows(k)).replace("\n", ",fine\n"),
    "quality": lambda k: "x,y,u,v,SNR,|V|,u'\n" + lines(rows(k, BAD, 1, 2)),
    "counting flag": lambda k: "x,y,u,v,flag\n" + lines(rows(k, np.arange(20).reshape(5, 4))),
    "one plane": lambda k: "x,y,u,v,z\n" + lines(rows(k, 35)),
    "tecplot": lambda k: TECPLOT + "\n" + lines(rows(k), " "),
    "tecplot commas": lambda k: TECPLOT + "\n" + lines(rows(k), " ").replace(".", ","),
    "tecplot blocks": lambda k: TECPLOT + ", F=BLOCK\n" + lines(rows(k).T.reshape(-1, 8), " "),
    "tecplot wrapped": lambda k: TECPLOT + "\n" + lines(rows(k).reshape(-1, 2), " "),
    "tecplot time 0": lambda k: TECPLOT + ", SOLUTIONTIME=0\n" + lines(rows(k), " "),
    "tecplot by lines": lambda k: (
        'VARIABLES = x\ny\n"u"\n"v"\nZONE\nI=5 J=4\nDT=(SINGLE SINGLE)\n' + lines(rows(k), " ")
    ),
}
FLAGGED = {
    "davis": lambda k: DAVIS + lines(with_bad(k, 0), "\t").replace(".", ","),
    "tsi": lambda k: (
        'TITLE="E:\\a" VARIABLES="X mm", "Y mm", "U m/s", "V m/s", "CHC", DATASETAUXDATA '
        'TimeUnit="ms" ZONE I=5, J=4, F=POINT\n' + lines(rows(k, np.where(BAD, -3, 1)), ", ")
    ),
    "openpiv": lambda k: "# x\ty\tu\tv\tflags\tmask\n" + lines(rows(k, BAD, 0), "\t", "%.4e"),
    "openpiv bare": lambda k: lines(rows(k, BAD), "\t"),
    "pivlab": lambda k: (
        f"PIVlab, ASCII chart output\nFRAME: {k}, filenames: A & B, conversion: 1, uv: 2, z\n"
        "x [m],y [m],u [m/s],v [m/s],Vector type [-]\n" + lines(rows(k, 1 + BAD))
    ),
    "pivlab spaces": lambda k: (
        "x [m] y [m] u [m/s] v [m/s] Vector type [-]\n" + lines(rows(k, 3 * ~BAD), " ")
    ),
    "pivlab tecplot": lambda k: (
        '# x [m] y [m] u [m/s] v [m/s] isNaN?\nVARIABLES = "x", "y", "u", "v", "isNaN"\n'
        'ZONE I=5, J=4, K=1, F=POINT, T="1"\n' + lines(rows(k, BAD), " ")
    ),
    "is valid": lambda k: "x;y;Velocity u;Velocity v;isValid\n" + lines(rows(k, ~BAD), ";"),
    "mask of the good": lambda k: "x,y,u,v,mask\n" + lines(np.c_[with_bad(k, 0), ~BAD.T.ravel()]),
    "nan": lambda k: "x,y,u,v\n" + lines(with_bad(k, np.nan)),
    "empty cells": lambda k: "x,y,u,v\n" + lines(with_bad(k, np.nan)).replace("nan", ""),
    "fill": lambda k: "x,y,u,v\n" + lines(with_bad(k, [-9999, 9.99e9, np.inf][k])),
    "rows left out": lambda k: "x,y,u,v\n" + lines(rows(k)[~BAD.T.ravel()]),
}


@pytest.mark.parametrize("dialect", SAME)
def test_every_spelling_gives_the_same_flow(tmp_path, dialect):
    assert_flow(read_frames(tmp_path, SAME[dialect]))


@pytest.mark.parametrize("dialect", FLAGGED)
def test_bad_vectors_become_nan(tmp_path, dialect):
    assert_flow(read_frames(tmp_path, FLAGGED[dialect]), BAD)


@pytest.mark.parametrize("dialect", ["davis", "tsi", "pivlab", "pivlab tecplot"])
def test_units_are_kept(tmp_path, dialect):
    measured = read_frames(tmp_path, FLAGGED[dialect])
    assert measured.units == {"u": "m/s", "v": "m/s", "t": "s"}
    assert {axis.units for axis in measured.axes} == {"m" if "pivlab" in dialect else "mm"}


def test_frames_in_other_units_are_converted(tmp_path):
    headers = ["x [mm],y [mm],u [m/s],v [m/s]", "x,y,u,v\nm,cm,mm/s,m/s", "x_m,y_mm,u_m_s,v (cm/s)"]
    gains = [1, [1e-3, 0.1, 1e3, 1], [1e-3, 1, 1, 100]]
    assert_flow(read_frames(tmp_path, lambda k: f"{headers[k]}\n{lines(rows(k) * gains[k])}"))


@pytest.mark.parametrize("seed", range(12))
def test_random_grids_in_random_order(tmp_path, seed):
    random = np.random.default_rng(seed)
    names = sorted(random.choice(list("xyz"), random.integers(1, 4), replace=False))
    nodes = [np.cumsum(random.uniform(0.5, 2, random.integers(2, 7))) - 3 for _ in names]
    u = random.normal(size=(2, *map(len, nodes)))
    delimiter, order = random.choice(list(",;\t ")), random.permutation(len(names) + 1)
    for frame, values in enumerate(u):
        table = np.stack([*np.meshgrid(*nodes, indexing="ij"), values], -1).reshape(values.size, -1)
        head = delimiter.join(np.array([*names, "u"])[order])
        write(
            tmp_path / f"{frame}.txt",
            f"{head}\n{lines(random.permutation(table)[:, order], delimiter)}",
        )
    measured = jf.read_lab_files(tmp_path, snapshot_rate=1)
    assert [axis.name for axis in measured.axes] == names
    np.testing.assert_allclose(measured.snapshots["u"][:], u, rtol=1e-6)


def test_coordinates_rounded_to_five_digits_give_the_even_grid(tmp_path):
    x, y = np.meshgrid(1000 + np.arange(30) / 3, np.arange(3) / 7)
    table = np.c_[x.ravel(), y.ravel(), np.arange(1, 91)]
    measured = read_frames(
        tmp_path, lambda k: "x,y,u\n" + lines(table, ",", "%.9g" if k else "%.5g")
    )
    np.testing.assert_allclose(measured.axes[0].coordinates, x[0], atol=0.005)


def test_many_frames_in_one_table(tmp_path):
    table = np.concatenate([rows(k, 100 * k) for k in (1, 0, 2)])
    assert_flow(jf.read_lab_files(write(tmp_path / "a.csv", "x,y,u,v,t [ms]\n" + lines(table))))


def test_many_zones_in_one_file(tmp_path):
    zones = [f"ZONE I=5 J=4 SOLUTIONTIME={k / 10}\n{lines(rows(k), ' ')}" for k in range(3)]
    assert_flow(
        jf.read_lab_files(write(tmp_path / "a.dat", "VARIABLES=x,y,u,v\n" + "".join(zones)))
    )


def test_options_name_unknown_columns(tmp_path):
    def content(k):
        return "a,b,c,d,ok\n" + lines(rows(k, ~BAD))

    with pytest.raises(jf.InputError, match=r"B1.txt: line 1: .*--column u=NAME"):
        read_frames(tmp_path, content)
    columns = {"x": "A", "y": 2, "u": "c", "v": "4", "valid": "ok"}
    assert_flow(read_frames(tmp_path, content, columns=columns), BAD)


def test_a_fifth_column_is_a_quality_unless_the_user_says_otherwise(tmp_path):
    with pytest.warns(jf.FusionWarning, match="--column w=5"):
        assert_flow(read_frames(tmp_path, lambda k: lines(rows(k, 10 * U[k]))))
    measured = read_frames(tmp_path, lambda k: lines(rows(k, -U[k])), columns={"w": 5})
    np.testing.assert_allclose(measured.snapshots["w"][:], -U, rtol=1e-6)


def test_zeros_are_kept_unless_they_are_the_fill_value(tmp_path):
    def content(k):
        return "x,y,u,v\n" + lines(with_bad(k, 0))

    with pytest.warns(jf.FusionWarning, match="--fill-value 0"):
        assert not read_frames(tmp_path, content).snapshots["v"][:][:, BAD].any()
    assert_flow(read_frames(tmp_path, content, fill_value=0), BAD)


def second(content):
    return lambda k: content if k == 1 else clean(k)


FIXED = "x,y,u,v\n" + lines(rows(1), ",", "%.4f")
REFUSED = {
    "line 21: expected 4 values": clean(1).rsplit(",", 1)[0],
    "line 21: .* within its last number": FIXED[:-3],
    "line 19: the frame is cut off, with 2": "x,y,u,v\n" + lines(rows(1)[:18]),
    "line 16: the frame is cut off, or": "x,y,u,v\n" + lines(rows(1)[:15]),
    "line 16: .* declares 20": DAVIS + lines(rows(1)[:15], "\t"),
    "line 18: .* declares 20": TECPLOT + "\n" + lines(rows(1)[:15], " "),
    "line 3: .* cut off in a header": TECPLOT,
    "line 2: the frame is on another grid": "x,y,u,v\n" + lines(rows(1) + np.array([0.1, 0, 0, 0])),
    "line 17: the frame is on another grid": clean(1).replace(f",{Y[-1]:g},", ",4.5,"),
    "line 3: this vector lies off": clean(1).replace(f"{X[1]:g},", "-1.1,", 1),
    "line 22: .* a second time": clean(1) + lines(rows(1)[:1]),
    "line 2: 'oops' is not a number": clean(1).replace(f"{V[1, 0, 0]:g}", "oops", 1),
    "line 2: 'ca. -1.5' is not a number": clean(1).replace("-1.5", "ca. -1.5", 1),
    "line 2: .* may part thousands": clean(1).replace(",", ";").replace(f"{V[1, 0, 0]:g}", "1,234"),
    "line 1: there are 4 headings over 5": "x y u v\n" + lines(np.c_[np.arange(20), rows(1)], " "),
    "line 1: .* --column x=1": lines(rows(1, -U[1])),
    "line 1: .* could be u": "x,y,u,v,Vx\n" + lines(rows(1, 1)),
    "line 1: VARIABLES lists no names": 'VARIABLES="X",Y"\nZONE F=BLOCK\n1 2\n',
    "line 1: the file is empty": "",
    "line 2: .* rectangular grid": "x,y,u,v\n" + lines(np.random.default_rng(0).random((20, 4))),
    "it holds u, but": "x,y,u\n" + lines(rows(1)[:, :3]),
    "'flag' is 0 for 40%.*--column valid=NAME": "x,y,u,v,flag\n"
    + lines(rows(1, X[:, None] > -0.5)),
    "ZONE: it declares 10000000000 vectors": "VARIABLES=x,y,u\nZONE I=100000 J=100000\n1 2 3\n",
    "this binary format": b"\x00\x01\x02\xff" * 9,
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_faulty_frame_is_named_by_file_and_line(tmp_path, message):
    with pytest.raises(jf.InputError, match=f"B2.txt: {message}"):
        read_frames(tmp_path, second(REFUSED[message]))
