"""The cost C(z), as a sum of Gaussian terms."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxfusion._support.errors import InputError, naming
from jaxfusion._support.pytrees import Array, pytree, static
from jaxfusion.covariances import Covariance
from jaxfusion.covariances.checks import require_finite
from jaxfusion.covariances.dense import as_covariance, check_covariance
from jaxfusion.operators.base import Identity, LinearOperator, Shape


@pytree(tag="jaxfusion.Term")
class Term:
    """½ (A z − target)ᵀ Σ⁻¹ (A z − target): an estimate, a prior, a sensor or a penalty.

    Attributes:
        target: what A z should be, in its shape. A number stands for that value everywhere.
        covariance: Σ, of the error in `target`, as a covariance or a matrix (n, n) for n values.
        operator: A, from the shape of z. Without one, the term speaks of the whole field.
        name: what messages call it.
    """

    target: Array | float
    covariance: Covariance | Array
    operator: LinearOperator | None = None
    name: str = static(default="")


@pytree(tag="jaxfusion.Cost")
class Cost:
    """A sum of Gaussian terms. `cost(z)` is a scalar, and `cost + term` has one term more.

    It is a pytree, and differentiable in z, in the targets and in the covariances' parameters.
    Building one checks every shape, and every value that is not being traced.

    Attributes:
        terms: its `Term`s, given as `Cost(*terms)`. All are for one shape of z.

    >>> from jaxfusion.covariances import Diagonal
    >>> cost = Cost(Term(jnp.zeros(2), Diagonal(4.0)))
    >>> float(cost(jnp.array([2.0, 4.0])))
    2.5
    """

    terms: tuple[Term, ...]

    def __init__(self, *given: Term, terms: tuple[Term, ...] = ()) -> None:
        # JAX rebuilds a pytree by keyword, from leaves that need not pass any check.
        if not given and not terms:
            raise InputError("a cost needs at least one term.")
        for term in given:
            if not isinstance(term, Term):
                raise InputError(f"expected a Term, got {type(term).__name__}. Give Cost(*terms).")
            with naming(f"term {term.name or len(terms)!r}"):
                terms = (*terms, _checked(term, _field_shape(terms[0]) if terms else None))
        vars(self)["terms"] = terms

    @property
    def shape(self) -> Shape:
        """The shape of z."""
        return _field_shape(self.terms[0])

    @property
    def dtype(self) -> np.dtype:
        """The precision of the targets, which is the one that solvers work in."""
        return jnp.result_type(float, *(term.target for term in self.terms))

    def __call__(self, z: ArrayLike) -> jax.Array:
        """Return the scalar C(z), for a field z of `shape`."""
        z = jnp.asarray(z)
        if z.shape != self.shape:
            raise InputError(f"the cost takes a field of shape {self.shape}, but got {z.shape}.")
        return _evaluate(self, z.astype(jnp.result_type(z, self.dtype)))

    def __add__(self, more: "Term | Cost") -> "Cost":
        return Cost(*(more.terms if isinstance(more, Cost) else [more]), terms=self.terms)


def fusion_cost(
    from_time: Array,
    from_space: Array,
    time_covariance: Covariance | Array,
    space_covariance: Covariance | Array,
) -> Cost:
    """Build C(z) = ½ ‖z − a‖²_Σt + ½ ‖z − b‖²_Σs (Nguyen, Laval and Chainais, arXiv 1506.02511).

    Its minimum is at a + Σt (Σt + Σs)⁻¹ (b − a), whether or not Σt and Σs commute.

    Args:
        from_time: a, the snapshots interpolated in time, (time, *space) or any other shape.
        from_space: b, the probes interpolated in space, in the same shape.
        time_covariance: Σt, of the error in a, as a covariance or a matrix (n, n) for n points.
        space_covariance: Σs, of the error in b, likewise.

    Returns:
        The cost, over z of that shape.
    """
    return Cost(
        Term(from_time, time_covariance, name="from_time"),
        Term(from_space, space_covariance, name="from_space"),
    )


@dataclasses.dataclass(frozen=True)
class Misfit:
    """A term as the numerical core takes it: with every part present, and nothing broadcast."""

    target: jax.Array
    covariance: Covariance
    operator: LinearOperator

    @property
    def is_direct(self) -> bool:
        """Whether it speaks of z itself."""
        return isinstance(self.operator, Identity)

    def __call__(self, z: jax.Array) -> jax.Array:
        image = self.operator.apply(z)
        chex.assert_equal_shape([image, self.target])
        return jnp.square(self.covariance.whiten(image - self.target)).sum() / 2


def misfits(cost: Cost) -> list[Misfit]:
    return [
        Misfit(
            jnp.asarray(term.target, cost.dtype),
            as_covariance(term.covariance).over(np.shape(term.target)),
            term.operator or Identity(cost.shape),
        )
        for term in cost.terms
    ]


@jax.jit
def _evaluate(cost: Cost, z: jax.Array) -> jax.Array:
    with jax.default_matmul_precision("highest"):
        return jnp.stack([misfit(z) for misfit in misfits(cost)]).sum()


def _field_shape(term: Term) -> Shape:
    return term.operator.input_shape if term.operator else np.shape(term.target)


def _checked(term: Term, field_shape: Shape | None) -> Term:
    require_finite(term.target, "the target")
    target, covariance = jnp.asarray(term.target), as_covariance(term.covariance)
    if term.operator is None:
        shape = target.shape or field_shape or tuple(covariance.shape)
    elif isinstance(term.operator, LinearOperator):
        shape = term.operator.output_shape
    else:
        raise InputError(
            f"expected an operator, got {type(term.operator).__name__}. "
            "Use jaxfusion.operators, or a subclass of LinearOperator."
        )
    if target.shape not in ((), shape):
        raise InputError(
            f"the target has shape {target.shape}, but the operator gives shape {shape}. "
            "Give one value for each of its outputs."
        )
    term = Term(jnp.broadcast_to(target, shape), covariance, term.operator, term.name)
    if field_shape not in (None, _field_shape(term)):
        raise InputError(
            f"it is for a field of shape {_field_shape(term)}, but the first term is for shape "
            f"{field_shape}. Put both on one grid, or give this one an operator."
        )
    check_covariance(covariance, shape)
    return term
