import dataclasses
import io

import numpy as np

import jaxfusion as jf
from jaxfusion.plots import plot_measurements

X, Y, TICKS = np.arange(6.0), np.arange(5.0), np.arange(21) / 5
FLOW = TICKS[:, None, None] + 10 * X[:, None] + Y


def measured(name="u", offset=0.0, **more):
    probes = {name: FLOW[:, [1, 4], [2, 3]] + offset}
    positions = {"x": X[[1, 4]], "y": Y[[2, 3]]}
    return jf.Measurements(
        {name: FLOW[::5]}, TICKS[::5], {"x": X, "y": Y}, probes, TICKS, positions, **more
    )


def test_the_rake_and_the_shared_readings_are_drawn():
    snapshot, agreement = plot_measurements(measured(offset=0.5)).axes[:2]
    np.testing.assert_array_equal(snapshot.collections[1].get_offsets(), [[1, 2], [4, 3]])
    in_snapshots, probed = np.asarray(agreement.collections[0].get_offsets()).T
    np.testing.assert_allclose(in_snapshots, FLOW[::5, [1, 4], [2, 3]].ravel())
    np.testing.assert_allclose(probed, in_snapshots + 0.5)
    assert agreement.get_title().endswith("0.5")


def test_names_and_units_are_not_read_as_mathematics():
    name = r"$\nosuch$"
    plot_measurements(measured(name, units={name: "$_^$", "t": "$^$"})).savefig(io.BytesIO())


def test_one_snapshot_without_probes():
    figure = plot_measurements(jf.Measurements({"u": FLOW[:1]}, [0], {"x": X, "y": Y}))
    assert figure.axes[0].get_title() == "Snapshot at t = 0"


def test_a_bad_wire_is_named():
    figure = plot_measurements(measured(offset=np.array([0, 2]), probe_names=["near", "_far"]))
    snapshot, agreement = figure.subfigs[0].axes[:2]
    assert {text.get_text(): text.xy for text in snapshot.texts} == {"near": (1, 2), "_far": (4, 3)}
    assert [text.get_text() for text in agreement.get_legend().texts] == ["probe _far: 2"]


def test_signals_and_a_rake_behind_the_field():
    taps = np.stack([np.sin(TICKS), 0 * TICKS + 3], 1)
    behind = dataclasses.replace(
        measured(signals={"p": taps}, signal_times=TICKS, signal_names={"p": ["live", "dead"]}),
        positions={"x": [7, 7], "y": [2, 3]},
    )
    (snapshot, _), (wires,), (signal,) = (row.axes for row in plot_measurements(behind).subfigs)
    assert snapshot.get_xlim()[1] >= 7 and len(wires.lines) == 2
    assert [text.get_text() for text in signal.get_yticklabels()] == ["live", "dead"]
    live, dead = (line.get_ydata() for line in signal.lines)
    assert np.corrcoef(live, taps[:, 0])[0, 1] > 0.999 and np.ptp(dead) == 0
