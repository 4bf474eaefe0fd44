"""Run the page on realisations and statistics, and check it against the packaged truth."""

import numpy as np
import pytest
import scipy.signal

from tests.pages import outputs, run


def test_the_tutorial_finds_the_truths_stresses_and_modes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = run("realisations.md")
    assert sum(len(block["pictures"]) for block in outputs("realisations.md")) == 3
    truth = page["truth"]
    unsteadiness = page["unsteadiness"](page["known"].values)
    assert float(page["drawn"].mean()) == pytest.approx(unsteadiness, rel=0.25)

    true, mean, drawn = (
        float((found.uu + found.vv).mean())
        for found in (page["stresses"](page[name]) for name in ("truth", "mean", "draw"))
    )
    assert mean < drawn == pytest.approx(true, rel=0.05)

    fluctuations = (truth.v - truth.v.mean("t")).values.reshape(len(truth.t), -1)
    energies = np.linalg.svd(fluctuations, compute_uv=False) ** 2
    assert page["shares"][:2].sum() == pytest.approx(energies[:2].sum() / energies.sum(), abs=0.03)
    rate = 1 / float(truth.t[1] - truth.t[0])
    frequencies, densities = scipy.signal.welch(fluctuations, rate, nperseg=128, axis=0)
    peak = frequencies[densities.sum(1).argmax()]
    assert page["spod"].freq[page["peak"]] == pytest.approx(peak, abs=1.5 * frequencies[1])

    opposite = page["averaged"].sel(phase=[0, 180]).values.reshape(2, -1)
    assert np.corrcoef(opposite)[0, 1] < -0.5
