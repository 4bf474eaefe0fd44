import numpy as np
import pytest

from jaxfusion.data.blocks import same_length
from jaxfusion.methods import Clocks
from jaxfusion.methods.constrained.pieces import Layout, Timing

TIMING = Timing(origin=1e6, step=0.2, longest=30)
TICKS = 1e6 + 0.1 * np.arange(3000)


def blended(layout, outputs, of_piece):
    """What the outputs get if each piece gives `of_piece(its times)`."""
    rows, pieces = layout.window(outputs)
    times = layout.clocks.output[rows]
    total = np.zeros(len(times))
    for own, weights in zip(pieces.rows, pieces.weights, strict=True):
        np.add.at(total, own, weights * of_piece(times[own] - 1e6))
    np.testing.assert_array_equal(times[pieces.outputs], layout.record.output[outputs])
    return (total[pieces.correction.columns] * pieces.correction.weights).sum(1)


@pytest.mark.parametrize("seed", range(8))
def test_an_instant_gets_the_same_pieces_in_any_window_and_none_spans_a_pause(seed):
    random = np.random.default_rng(seed)
    start, stop = random.integers(1, 200), random.integers(900, 1500)
    probes = np.r_[TICKS[start:stop], TICKS[stop + random.integers(6, 200) :]]
    whole = Layout(TIMING, Clocks(TICKS[::100], probes, probes))
    everything = slice(0, len(probes))

    def marked(times):
        assert np.diff(times).max() < 0.21
        return np.sin(5 * times[0]) + 0 * times

    expected = blended(whole, everything, marked)
    cubic = blended(whole, everything, lambda times: (times / 100) ** 3)
    solved = cubic != 0
    assert solved.sum() >= len(probes) - 4
    np.testing.assert_allclose(cubic[solved], ((probes[solved] - 1e6) / 100) ** 3, atol=1e-6)

    every, size = random.choice([1, 3, 170]), random.integers(2, 400)
    some = Layout(TIMING, Clocks(TICKS[::100], probes, probes[::every]))
    count = len(some.record.output)
    for run in same_length([slice(k, min(count, k + size)) for k in range(0, count, size)], count):
        np.testing.assert_allclose(blended(some, run, marked), expected[::every][run], atol=1e-12)


@pytest.mark.parametrize("every", [1, 2, 7])
def test_all_windows_of_an_even_record_have_one_shape(every):
    layout = Layout(TIMING, Clocks(TICKS[::100], TICKS, TICKS[::every]))
    found = [layout.window(slice(k, k + 50)) for k in range(0, len(TICKS) // every - 50, 13)]
    assert len({(rows.stop - rows.start, pieces.rows.shape) for rows, pieces in found}) == 1
