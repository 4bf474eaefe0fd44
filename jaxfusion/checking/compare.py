"""One problem, solved each way."""

import dataclasses

import numpy as np
import optax
from numpy.typing import ArrayLike

from jaxfusion._support.errors import InputError
from jaxfusion.cost import Cost
from jaxfusion.solvers import Solution, closed_form, conjugate_gradients, minimize

ALLOWED = {"float32": 1e-3, "float64": 1e-6}


@dataclasses.dataclass(frozen=True)
class Agreement:
    """How one solver did.

    Attributes:
        difference: ‖z − reference‖ / ‖reference‖.
        steps: the solver's iterations.
        passed: whether it converged, to within 1e-3 in float32 or 1e-6 in float64.
    """

    difference: float
    steps: int
    passed: bool


def compare_solvers(
    cost: Cost,
    optimizer: optax.GradientTransformation | None = None,
    *,
    reference: ArrayLike | None = None,
    dual: bool | None = None,
) -> dict[str, Agreement]:
    """Solve one problem each way, and report how far each answer is from the analytic one.

    Args:
        cost: a problem that `closed_form` can take: a small one, or a diagonal one.
        optimizer: the one to check, by default L-BFGS.
        reference: an answer known by other means, of the cost's shape. With none, the iterative
            solvers are compared with the closed form, and that with the nearer of them.
        dual: the form that the two iterative solvers take, as in `minimize`.

    Returns:
        An entry for each of "closed_form", "conjugate_gradients" and "optax".
    """
    solutions = {
        "closed_form": closed_form(cost),
        "conjugate_gradients": conjugate_gradients(cost, dual=dual),
        "optax": minimize(cost, optimizer, dual=dual),
    }
    if reference is not None:
        return {name: agreement(found, reference) for name, found in solutions.items()}
    analytic = solutions.pop("closed_form")
    witnesses = [agreement(analytic, found.value) for found in solutions.values()]
    return {
        "closed_form": min(witnesses, key=lambda witness: witness.difference),
        **{name: agreement(found, analytic.value) for name, found in solutions.items()},
    }


def agreement(solution: Solution, reference: ArrayLike) -> Agreement:
    """How far a solution is from an answer of its shape."""
    value, expected = np.asarray(solution.value), np.asarray(reference, np.float64)
    if expected.shape != value.shape:
        raise InputError(f"the reference has shape {expected.shape}, but z has {value.shape}.")
    difference = float(np.linalg.norm(value - expected) / (np.linalg.norm(expected) or 1))
    passed = bool(solution.converged) and difference <= ALLOWED[value.dtype.name]
    return Agreement(difference, int(solution.steps), passed)
