"""LSE with the roles swapped: each probe is a sample, and the snapshots predict every instant.

With A = S_s X, that regression gives Ẑ = Y Aᵀ (AAᵀ + λI)⁻¹ X, which is Y (AᵀA + λI)⁻¹ AᵀX. So it
is the usual one with A in place of S_t Y. What else differs is that its folds hold out probes.
"""

from collections.abc import Iterator

import numpy as np

from jaxfusion.blocks import Record, walk
from jaxfusion.errors import InputError
from jaxfusion.methods.lse.ridge import FOLDS, Products, best_penalty


def penalty_across_wires(imaged: Record, probed: Record, penalties: np.ndarray | None) -> float:
    """The λ that best predicts the whole series `probed` of held-out wires from their `imaged`.

    A fold is every tenth wire, since the nodes to predict lie among the wires.
    """
    count = imaged.shape[1]
    if count < 2:
        raise InputError(
            "the swapped 'lse' holds out probes to choose its penalty, and there is only one. "
            "Give a penalty, or leave swapped off."
        )
    mean = np.sum([block.sum(0) for _, block in walk(imaged)], 0) / imaged.shape[0]
    in_snapshots, in_probes = _gram(imaged, mean), _gram(probed, mean)

    def splits() -> Iterator[tuple[Products, Products, int]]:
        for fold in range(min(FOLDS, count)):
            held = np.arange(count) % FOLDS == fold
            yield _split(in_snapshots, held), _split(in_probes, held), int(held.sum())

    return best_penalty(splits(), in_snapshots, penalties)


def _gram(record: Record, mean: np.ndarray) -> np.ndarray:
    gram = np.zeros((len(mean), len(mean)))
    for _, block in walk(record):
        centred = block - mean
        gram += centred.T @ centred
    return gram


def _split(gram: np.ndarray, held: np.ndarray) -> Products:
    """The products for a regression from the kept wires to the held ones."""
    return Products(gram[np.ix_(~held, ~held)], gram[np.ix_(~held, held)])
