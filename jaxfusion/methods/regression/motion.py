"""Learning how the residual moves and decorrelates, which snapshots far apart cannot show.

The regression's own estimate is resolved in time, so it stands in. It is first recoloured to have
the residual's covariance in space, since small patterns decorrelate sooner than large ones.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxfusion.data.axes import Axis
from jaxfusion.methods.regression.carrying import Convection, TemporalCorrelation
from jaxfusion.methods.regression.choosing import Examples
from jaxfusion.methods.regression.history import History
from jaxfusion.methods.regression.regions import Trained
from jaxfusion.statistics.subsets import affordable

_LAGS = 2.0 ** np.arange(6)
_TRUSTED = 0.25
"""The estimate stands in fully if it explains this share of the flow's variance."""


class Motion(NamedTuple):
    """How the residual moves and decorrelates, and how a training snapshot's influence does."""

    convection: Convection
    correlation: TemporalCorrelation
    influence_correlation: TemporalCorrelation


def learn_motion(
    examples: Examples,
    histories: tuple[History, ...],
    trained: Trained,
    modes: np.ndarray,
    scale: np.ndarray,
    axes: Sequence[Axis],
) -> Motion:
    """Watch the estimate for a while after each of a few snapshots.

    Args:
        examples: the snapshots and the sensors.
        histories: how the sensors are read.
        trained: the processes.
        modes: (mode, node × variable).
        scale: the unit (node, variable) in which the residual is carried.
        axes: the grid.
    """
    pairs = zip(histories, examples.searches, strict=True)
    step = min(max(search.sensors.tick, history.step / 2) for history, search in pairs)
    watched, lags, coefficients = trained.watched, step * _LAGS, examples.coefficients
    instants = examples.times[watched] + np.r_[0, lags][:, None]
    inputs = examples.inputs(histories, instants.ravel())
    processes, own = trained.processes, np.arange(len(watched))
    covariances, _ = processes.kernels(inputs, processes.inputs)
    estimates = (covariances @ processes.weights).sum(0)
    echo = (covariances @ trained.echoes).mean(0).reshape(*instants.shape, -1)[:, own, own]
    estimates = estimates.reshape(*instants.shape, -1)
    estimates -= (echo / np.maximum(echo[0], 1e-6))[..., None] * trained.own
    influence = TemporalCorrelation.through(lags, echo[1:].sum(1) / max(echo[0].sum(), 1e-6))

    some = slice(affordable(len(watched), scale.size, 4))

    def fields(rows: np.ndarray) -> np.ndarray:
        return (rows[some] @ modes).reshape(-1, *scale.shape)

    convection = Convection.between(fields(estimates[0]), fields(estimates[1]), step, axes)
    stand_in = _recoloured(estimates, coefficients, coefficients - trained.left_out)
    start, correlations = fields(stand_in[0]) / scale, []
    for lag, rows in zip(lags, stand_in[1:], strict=True):
        each = np.full(len(start), lag, np.float32)
        moved, inside = convection.carry(start, np.arange(len(start)), each)
        moved, there = moved * inside, fields(rows) / scale * inside
        norm = np.linalg.norm(moved) * np.linalg.norm(there)
        correlations.append(np.vdot(moved, there) / (norm + 1e-30))
    # An estimate that explains little of the flow is no guide to it, and the correlation is short.
    missed = np.square(coefficients - trained.left_out).sum() / (
        np.square(coefficients).sum() + 1e-30
    )
    trust = np.clip((1 - missed) / _TRUSTED, 0, 1) ** np.sqrt(_LAGS)
    correlation = TemporalCorrelation.through(lags, trust * np.minimum.accumulate(correlations))
    return Motion(convection, correlation, influence)


def _recoloured(estimates: np.ndarray, flow: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """Scale estimates (..., mode) along the axes that decorrelate both flow and residual."""
    whole, missed = (x.T.astype(np.float64) @ x for x in (flow, residual))
    # The weakest modes are peculiar to the snapshots at hand, and must not set the axes.
    whole += (np.median(whole.diagonal()) + 1e-30) * np.eye(len(whole))
    variances, axes = scipy.linalg.eigh(missed, whole)
    along = estimates @ axes
    along *= np.sqrt(np.maximum(variances, 0)) / (along.std((0, 1)) + 1e-30)
    return (along @ (whole @ axes).T / np.sqrt(len(flow))).astype(np.float32)
