"""The kernel interface, and its algebra."""

import abc
import numbers
import reprlib
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import Array, pytree
from jaxfusion.covariances import Covariance
from jaxfusion.kernels.toeplitz import Toeplitz, grid_lags


class Kernel(abc.ABC):
    """A stationary covariance function of the fluctuations, each divided by its local rms.

    A subclass is a `jaxfusion.pytree` with a `__call__`. Kriging learns all its leaves, region by
    region, so every real value must give a positive semi-definite kernel: hold lengths as
    logarithms. Kriging adds the flow's drift and white noise, and learns those too.

    `a + b`, `a * b` and `2.0 * a` are kernels again (Rasmussen and Williams 2006, section 4.2.4).
    Their parts are `.left` and `.right`.
    """

    @abc.abstractmethod
    def __call__(self, lags: jax.Array) -> jax.Array:
        """Evaluate the covariance of z(p + lag) with z(p).

        Args:
            lags: (1 + axes, count). The first row is time, in snapshot periods. The others are the
                space axes, in nodes.

        Returns:
            (variables, variables, count), with the variables in alphabetical order, or (count,)
            for variables that are alike and independent.
        """

    def covariance(
        self,
        shape: Sequence[int],
        spacing: Sequence[float] | float = 1.0,
        nugget: ArrayLike = 0.0,
    ) -> Covariance:
        """Put the kernel on an even grid. The result is differentiable in the kernel's leaves.

        Args:
            shape: the grid, with a size for each row of the lags. Time comes first.
            spacing: the lag from one point to the next, along each axis or along all.
            nugget: a variance of white noise to add. A smooth kernel needs some to be factorised.

        Returns:
            The covariance of arrays of `shape`, or (variables, *shape) if the kernel couples
            variables. A product with it takes a few FFTs.

        >>> from jaxfusion.kernels import Matern
        >>> matrix = Matern.initial([2.0], smoothness=0.5).covariance([3]).as_matrix()
        >>> np.log(matrix[0]).round(1).tolist()
        [0.0, -0.5, -1.0]
        """
        if np.shape(spacing) not in ((), (len(shape),)):
            raise InputError(f"the grid has {len(shape)} axes. Give one spacing, or one for each.")
        lags = grid_lags(shape) * np.reshape(spacing, (-1, *[1] * len(shape)))
        values = evaluated(self, jnp.asarray(lags.reshape(len(shape), -1), float))
        values = values.reshape(*values.shape[:-1], *lags.shape[1:])
        return Toeplitz(values, jnp.asarray(nugget), tuple(shape), name_of(self))

    def __add__(self, other: "Kernel") -> "Kernel":
        return KernelSum(self, other) if isinstance(other, Kernel) else NotImplemented

    def __radd__(self, zero: int) -> "Kernel":
        return self if isinstance(zero, int) and not zero else NotImplemented  # For `sum`.

    def __mul__(self, other: "Kernel | float") -> "Kernel":
        if isinstance(other, numbers.Real):
            if not 0 < other < np.inf:
                raise InputError(f"a kernel times {other} is no covariance. Use a positive factor.")
            return KernelProduct(self, Constant(np.log(np.asarray(other, float))))
        return KernelProduct(self, other) if isinstance(other, Kernel) else NotImplemented

    __rmul__ = __mul__


@pytree(tag="jaxfusion.KernelSum")
class KernelSum(Kernel):
    """The covariance of the sum of two independent fields."""

    left: Kernel
    right: Kernel

    def __call__(self, lags: jax.Array) -> jax.Array:
        left, right = _both(self, lags)
        if left.ndim == right.ndim:
            return left + right
        alike, coupled = sorted((left, right), key=jnp.ndim)
        return coupled + jnp.eye(len(coupled))[..., None] * alike


@pytree(tag="jaxfusion.KernelProduct")
class KernelProduct(Kernel):
    """The product of two kernels, entry by entry. One of shape (count,) scales every entry."""

    left: Kernel
    right: Kernel

    def __call__(self, lags: jax.Array) -> jax.Array:
        return jnp.multiply(*_both(self, lags))


@pytree(tag="jaxfusion.Constant")
class Constant(Kernel):
    """The same covariance at every lag, as a factor of a product."""

    log_variance: Array

    def __call__(self, lags: jax.Array) -> jax.Array:
        return jnp.full(lags.shape[1], jnp.exp(self.log_variance))


def name_of(kernel: Kernel) -> str:
    """What a message calls a kernel."""
    if isinstance(kernel, KernelSum | KernelProduct):
        sign = "+" if isinstance(kernel, KernelSum) else "*"
        return f"({name_of(kernel.left)} {sign} {name_of(kernel.right)})"
    return type(kernel).__name__


def check_kernel(kernel: object, axes: int, variables: int) -> None:
    """Refuse what is no kernel for so many space axes and variables. Nothing is computed."""
    if not isinstance(kernel, Kernel):
        got = f"the class {kernel.__name__}" if isinstance(kernel, type) else reprlib.repr(kernel)
        raise InputError(f"expected an instance of jaxfusion.kernels.Kernel, got {got}.")
    lags = jax.ShapeDtypeStruct((1 + axes, 7), jax.dtypes.canonicalize_dtype(float))
    jax.eval_shape(lambda lags: evaluated(kernel, lags, variables), lags)
    for path, leaf in jax.tree.leaves_with_path(kernel):
        if not isinstance(leaf, Array | np.number | numbers.Real):
            raise InputError(
                f"the kernel {name_of(kernel)} has a {type(leaf).__name__} at "
                f"{jax.tree_util.keystr(path)}, where JAX needs an array. Mark that field with "
                "jaxfusion.static()."
            )


def evaluated(kernel: Kernel, lags: jax.Array, variables: int | None = None) -> jax.Array:
    """Call a kernel, and refuse a result of the wrong shape. `variables` is any number if None."""
    name = name_of(kernel)
    if jax.tree_util.all_leaves([kernel]):
        raise InputError(f"JAX cannot trace the kernel {name}. Decorate it with @jaxfusion.pytree.")
    try:
        values = jnp.asarray(kernel(lags))
    except InputError:
        raise
    except (AttributeError, IndexError, TypeError, ValueError) as error:
        raise InputError(
            f"the kernel {name} fails on lags of shape {lags.shape}, which have a row for time and "
            f"one for each axis. Give it parameters to match. It raised: {error}"
        ) from error
    count = lags.shape[1]
    size = variables or (len(values) if values.ndim == 3 else "variables")
    if values.shape not in ((count,), (size, size, count)):
        raise InputError(
            f"the kernel {name} gives shape {values.shape} for lags of shape {lags.shape}. "
            f"Return ({count},), or ({size}, {size}, {count})."
        )
    return values


def _both(pair: KernelSum | KernelProduct, lags: jax.Array) -> tuple[jax.Array, jax.Array]:
    left = evaluated(pair.left, lags)
    return left, evaluated(pair.right, lags, len(left) if left.ndim == 3 else None)
