"""LSE with the roles swapped: each probe is a sample, and the snapshots predict every instant.

With A = S_s X, that regression gives Ẑ = Y Aᵀ (AAᵀ + λI)⁻¹ X, which is Y (AᵀA + λI)⁻¹ AᵀX. So it
is the usual one with A in place of S_t Y. What else differs is that its folds hold out probes.
"""

from collections.abc import Iterator

import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.data.blocks import Record, walk
from jaxfusion.methods.lse.ridge import FOLDS, Products, best_penalty


def penalty_across_wires(
    in_snapshots: Record, probed: Record, penalties: np.ndarray | None
) -> float:
    """The λ that best predicts the series `probed` of held-out wires from `in_snapshots`.

    A fold is every tenth wire, since the nodes to predict lie among the wires.
    """
    count = in_snapshots.shape[1]
    if count < 2:
        raise InputError(
            "the swapped 'lse' holds out probes to choose its penalty, and there is only one. "
            "Give a penalty, or leave swapped off."
        )
    mean = np.sum([block.sum(0) for _, block in walk(in_snapshots)], 0) / in_snapshots.shape[0]
    snapshot_gram, probe_gram = _gram(in_snapshots, mean), _gram(probed, mean)

    def splits() -> Iterator[tuple[Products, Products, int]]:
        for fold in range(min(FOLDS, count)):
            held = np.arange(count) % FOLDS == fold
            yield _split(snapshot_gram, held), _split(probe_gram, held), int(held.sum())

    return best_penalty(splits(), snapshot_gram, penalties)


def _gram(record: Record, mean: np.ndarray) -> np.ndarray:
    gram = np.zeros((len(mean), len(mean)))
    for _, block in walk(record):
        centred = block - mean
        gram += centred.T @ centred
    return gram


def _split(gram: np.ndarray, held: np.ndarray) -> Products:
    """The products for a regression from the kept wires to the held ones."""
    return Products(gram[np.ix_(~held, ~held)], gram[np.ix_(~held, held)])
