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
        reference: an answer known by other means. The default is the closed form's.
        dual: the form that the two iterative solvers take, as in `minimize`.

    Returns:
        An entry for each of "closed_form", "conjugate_gradients" and "optax".
    """
    analytic = closed_form(cost)
    expected = np.asarray(analytic.value if reference is None else reference, np.float64)
    if expected.shape != cost.shape:
        raise InputError(f"the reference has shape {expected.shape}, but z has {cost.shape}.")

    def agreement(solution: Solution) -> Agreement:
        distance = np.linalg.norm(np.asarray(solution.value) - expected)
        difference = float(distance / (np.linalg.norm(expected) or 1))
        passed = bool(solution.converged) and difference <= ALLOWED[cost.dtype.name]
        return Agreement(difference, int(solution.steps), passed)

    return {
        "closed_form": agreement(analytic),
        "conjugate_gradients": agreement(conjugate_gradients(cost, dual=dual)),
        "optax": agreement(minimize(cost, optimizer, dual=dual)),
    }
