"""The cost C(z), as a sum of terms that are linear in z or not."""

import dataclasses
from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from jaxfusion._support.errors import InputError, naming
from jaxfusion._support.pytrees import Array, pytree, static
from jaxfusion.covariances import Covariance
from jaxfusion.covariances.checks import require_finite
from jaxfusion.covariances.dense import as_covariance, check_covariance
from jaxfusion.operators.base import Identity, LinearOperator, Shape
from jaxfusion.operators.linearity import require_linear

LOSSES = ("squared", "huber")
HUBER_THRESHOLD = 1.345
"""Huber's loss is linear beyond so many standard deviations. It is the usual choice, at which an
estimate from Gaussian errors keeps 95% of the efficiency of least squares."""


@pytree(tag="jaxfusion.Term")
class Term:
    """½ (A z − target)ᵀ Σ⁻¹ (A z − target): an estimate, a prior, a sensor or a penalty.

    Attributes:
        target: what A z should be, in its shape. A number stands for that value everywhere.
        covariance: Σ, of the error in `target`, as a covariance or a matrix (n, n) for n values.
        operator: A, from the shape of z. The default is the identity.
        name: what messages call it.
        loss: "squared", or "huber", under which an outlier pulls with a bounded force. Each entry
            of L⁻¹ (A z − target), where Σ = L Lᵀ, then costs linearly beyond 1.345.
    """

    target: Array | float
    covariance: Covariance | Array
    operator: LinearOperator | None = None
    name: str = static(default="")
    loss: str = static(default="squared")


@pytree(tag="jaxfusion.Residual")
class Residual:
    """½ f(z)ᵀ Σ⁻¹ f(z), for any differentiable f that should be zero: an equation, or a sensor.

    Attributes:
        function: f, from z to an array of any shape. Each new function compiles anew. To change
            its parameters without that, give a `jax.tree_util.Partial` or a callable `pytree`.
        covariance: Σ, of the values of f at the true z, as a covariance or a matrix (n, n).
        name: what messages call it.
        loss: "squared" or "huber", as in `Term`.

    >>> from jaxfusion.covariances import Diagonal
    >>> circle = Residual(lambda z: (z**2).sum() - 1, Diagonal(0.25))
    >>> float((Cost(Term(jnp.ones(2), Diagonal(1.0))) + circle)(jnp.ones(2)))
    2.0
    """

    function: Callable[[jax.Array], jax.Array]
    covariance: Covariance | Array
    name: str = static(default="")
    loss: str = static(default="squared")

    def __post_init__(self) -> None:
        if callable(self.function) and jax.tree_util.all_leaves([self.function]):
            vars(self)["function"] = jax.tree_util.Partial(self.function)


@pytree(tag="jaxfusion.Cost")
class Cost:
    """A sum of terms. `cost(z)` is a scalar, and `cost + term` has one term more.

    It is a pytree, and differentiable in z, in the targets and in the covariances' parameters.
    Building one checks every shape, and every value that is not being traced.

    Attributes:
        terms: each a `Term` or a `Residual`, given as `Cost(*terms)`. All are for one shape of z,
            which the first `Term` sets.

    >>> from jaxfusion.covariances import Diagonal
    >>> cost = Cost(Term(jnp.zeros(2), Diagonal(4.0)))
    >>> float(cost(jnp.array([2.0, 4.0])))
    2.5
    """

    terms: tuple[Term | Residual, ...]

    def __init__(self, *given: Term | Residual, terms: tuple[Term | Residual, ...] = ()) -> None:
        # JAX rebuilds a pytree by keyword, from leaves that need not pass any check.
        vars(self)["terms"] = _extended(terms, given) if given or not terms else terms

    @property
    def shape(self) -> Shape:
        """The shape of z."""
        return _field_shape(next(term for term in self.terms if isinstance(term, Term)))

    @property
    def dtype(self) -> np.dtype:
        """The precision of the targets, which is the one that solvers work in."""
        return jnp.result_type(float, *(t.target for t in self.terms if isinstance(t, Term)))

    @property
    def is_quadratic(self) -> bool:
        """Whether it has no `Residual` and no Huber loss, so that a linear solver serves."""
        return all(isinstance(term, Term) and term.loss == "squared" for term in self.terms)

    def __call__(self, z: ArrayLike) -> jax.Array:
        """Return the scalar C(z), for a field z of `shape`."""
        z = jnp.asarray(z)
        if z.shape != self.shape:
            raise InputError(f"the cost takes a field of shape {self.shape}, but got {z.shape}.")
        return _evaluate(self, z.astype(jnp.result_type(z, self.dtype)))

    def __add__(self, more: "Term | Residual | Cost") -> "Cost":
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
    """The terms of a quadratic cost."""
    return [
        Misfit(
            jnp.asarray(term.target, cost.dtype),
            as_covariance(term.covariance).over(np.shape(term.target)),
            term.operator or Identity(cost.shape),
        )
        for term in cost.terms
        if isinstance(term, Term)
    ]


def mismatch(term: Term | Residual, z: jax.Array) -> jax.Array:
    """What a term wants to be zero: f(z), or A z − target."""
    if isinstance(term, Residual):
        return jnp.asarray(term.function(z), z.dtype)
    return (term.operator.apply(z) if term.operator else z) - jnp.asarray(term.target, z.dtype)


def penalty(whitened: jax.Array, loss: str) -> jax.Array:
    """What a term costs, given L⁻¹ times its mismatch."""
    if loss == "huber":
        return optax.losses.huber_loss(whitened, delta=HUBER_THRESHOLD).sum()
    return jnp.square(whitened).sum() / 2


@jax.jit
def _evaluate(cost: Cost, z: jax.Array) -> jax.Array:
    def value(term: Term | Residual) -> jax.Array:
        missed = mismatch(term, z)
        return penalty(as_covariance(term.covariance).over(missed.shape).whiten(missed), term.loss)

    with jax.default_matmul_precision("highest"):
        return jnp.stack([value(term) for term in cost.terms]).sum()


def _extended(
    known: tuple[Term | Residual, ...], given: tuple[Term | Residual, ...]
) -> tuple[Term | Residual, ...]:
    """Check some more terms, and put them after those that have been checked."""
    terms = [*known, *given]
    if not terms:
        raise InputError("a cost needs at least one term.")
    for term in given:
        if not isinstance(term, Term | Residual):
            raise InputError(
                f"expected a Term or a Residual, got {type(term).__name__}. Give Cost(*terms)."
            )
    shape = next((_field_shape(term) for term in known if isinstance(term, Term)), None)
    # A residual can be checked only once a linear term has given the shape of z.
    is_residual = [isinstance(term, Residual) for term in terms]
    for number in sorted(range(len(known), len(terms)), key=is_residual.__getitem__):
        term = terms[number]
        with naming(f"term {term.name or number!r}"):
            if term.loss not in LOSSES:
                raise InputError(f"there is no loss {term.loss!r}. Choose from {LOSSES}.")
            if isinstance(term, Residual):
                terms[number] = _checked_residual(term, shape)
            else:
                terms[number] = term = _checked(term, shape)
                shape = _field_shape(term)
    return tuple(terms)


def _checked_residual(term: Residual, field_shape: Shape | None) -> Residual:
    if field_shape is None:
        raise InputError("a Residual does not say what shape z has. Add a Term, such as a prior.")
    if not callable(term.function):
        raise InputError(f"expected a function of z, got {type(term.function).__name__}.")
    image = jax.eval_shape(lambda: term.function(jnp.zeros(field_shape)))
    if not isinstance(image, jax.ShapeDtypeStruct) or not jnp.issubdtype(image.dtype, jnp.floating):
        raise InputError(
            f"its function returns {image}. Return one array of real numbers, and give each "
            "equation a Residual of its own."
        )
    covariance = as_covariance(term.covariance)
    check_covariance(covariance, image.shape)
    return dataclasses.replace(term, covariance=covariance)


def _field_shape(term: Term) -> Shape:
    return term.operator.input_shape if term.operator else np.shape(term.target)


def _checked(term: Term, field_shape: Shape | None) -> Term:
    require_finite(term.target, "the target")
    target, covariance = jnp.asarray(term.target), as_covariance(term.covariance)
    if term.operator is None:
        shape = target.shape or field_shape or tuple(covariance.shape)
    elif isinstance(term.operator, LinearOperator):
        shape = term.operator.output_shape
        require_linear(term.operator)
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
    term = dataclasses.replace(term, target=jnp.broadcast_to(target, shape), covariance=covariance)
    if field_shape not in (None, _field_shape(term)):
        raise InputError(
            f"it is for a field of shape {_field_shape(term)}, but the first term is for shape "
            f"{field_shape}. Put both on one grid, or give this one an operator."
        )
    check_covariance(covariance, shape)
    return term
