"""Four ways to the minimum of a cost, behind one result type."""

from jaxfusion.solvers.base import Solution
from jaxfusion.solvers.cg import conjugate_gradients
from jaxfusion.solvers.direct import closed_form
from jaxfusion.solvers.newton import gauss_newton
from jaxfusion.solvers.optimizer import minimize

__all__ = ["Solution", "closed_form", "conjugate_gradients", "gauss_newton", "minimize"]
