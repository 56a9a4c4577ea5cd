"""Exact random variates that are quick to compile and to run.

Every sampler is a pure function of a typed or legacy key, safe under ``jit``, ``vmap`` and
``scan``. Draws have the precision of their floating-point parameters, or else JAX's current
default. They are exact up to that precision: uniforms lie on a grid of 2**23 points in float32 and
2**52 in float64. They are not differentiable in their parameters.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int32

from jaxclust.numerics.counter import key_words, positions, uniform_at
from jaxclust.numerics.fusion import computed_once, fused, is_fusing
from jaxclust.numerics.platforms import on_accelerator
from jaxclust.numerics.transforms import normal_quantile, polynomial, positive_log

# Up to this size, redrawing a whole batch costs less than compiling the proposal a second time.
_SMALL_BATCH = 4096
# A group's rejects are the bits of one uint32.
_GROUP = 32
# Beyond this bound, a uniform times the normal tail mass nears underflow in float32.
_FAR_TAIL = 10.0
# Up to this many categories, a triangular product beats XLA's cumulative sum on the CPU.
_FEW_COMPONENTS = 64

# (attempt, positions, parameters) -> candidates, with NaN for those rejected.
_Proposal = Callable[[Array, Array, Array], Array]


def uniform(key: Array, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
    """Draw uniforms on the open interval (0, 1), so ``log(u)`` and ``log(1 - u)`` are finite."""
    return uniform_at(key_words(key), 0, positions(shape), jnp.result_type(float))


def normal(key: Array, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
    """Draw standard normals, by inverting the distribution function."""
    return fused(normal_quantile)(uniform(key, shape))


@jax.jit
@fused
def log_gamma(key: Array, shape_parameter: ArrayLike) -> Float[Array, "..."]:
    """Draw the logarithm of a Gamma(a, 1) variate for each element ``a``.

    Parameters
    ----------
    key
        A random key.
    shape_parameter
        The shapes ``a``. Zero gives ``-inf``; a negative or NaN shape gives NaN.

    Returns
    -------
    Array
        One draw per element, finite even where the variate itself would underflow.

    References
    ----------
    Marsaglia and Tsang (2000). A simple method for generating gamma variables.
    ACM Transactions on Mathematical Software 26, 363-372.
    """
    draw, log_factor = _gamma_factors(key, _as_float(shape_parameter))
    return jnp.where(jnp.isfinite(draw), positive_log(draw), draw) + log_factor


@jax.jit
@fused
def gamma(key: Array, shape_parameter: ArrayLike) -> Float[Array, "..."]:
    """Draw a Gamma(a, 1) variate for each element ``a``.

    Draws can underflow to zero when ``a`` is well below 1: use `log_gamma` there.
    """
    draw, log_factor = _gamma_factors(key, _as_float(shape_parameter))
    return draw * jnp.exp(log_factor)


@jax.jit
def log_dirichlet(
    key: Array, concentration: ArrayLike, mask: ArrayLike | None = None
) -> Float[Array, "*batch components"]:
    """Draw the logarithms of Dirichlet weights over the last axis, as normalised gammas.

    Parameters
    ----------
    key
        A random key.
    concentration
        Positive concentrations. Those of masked categories are ignored.
    mask
        True for the categories that take part; broadcast against ``concentration``.

    Returns
    -------
    Array
        Log weights, ``-inf`` in masked categories.
    """
    concentration, active = _with_mask(concentration, mask)
    draws = log_gamma(key, jnp.where(active, concentration, 1))
    return jnp.where(active, jax.nn.log_softmax(jnp.where(active, draws, -jnp.inf)), -jnp.inf)


@jax.jit
@fused
def truncated_normal(key: Array, lower: ArrayLike) -> Float[Array, "..."]:
    """Draw a standard normal given that it exceeds ``lower``, for each element.

    Inverts the survival function, and turns to rejection from a Rayleigh tail where that would
    underflow. For an upper bound, use ``-truncated_normal(key, -upper)``.

    Parameters
    ----------
    key
        A random key.
    lower
        The bounds, from ``-inf`` to any size. NaN gives NaN.

    Returns
    -------
    Array
        One draw per element, never below its bound.

    References
    ----------
    Marsaglia (1964). Generating a variable from the tail of the normal distribution.
    Technometrics 6, 101-102.
    """
    lower = _as_float(lower)
    words, position, dtype = key_words(key), positions(lower.shape), lower.dtype

    def propose_excess(attempt: Array, position: Array, bound: Array) -> Array:
        energy = -2 * jnp.log(uniform_at(words, 2 * attempt + 1, position, dtype))
        # sqrt(bound**2 + energy) - bound, without cancellation or overflow.
        stretch = jnp.sqrt(1 + energy / (bound * bound))
        accepted = uniform_at(words, 2 * attempt + 2, position, dtype) * stretch <= 1
        return jnp.where(accepted, energy / (bound * (1 + stretch)), jnp.nan)

    far = lower > _FAR_TAIL
    excess = _redraw_all(propose_excess, lower, jnp.where(far, jnp.nan, jnp.zeros_like(lower)))
    mass = lax.erfc(jnp.minimum(lower, _FAR_TAIL) * 0.5**0.5) / 2
    inverted = -normal_quantile(uniform_at(words, 0, position, dtype) * mass)
    return jnp.where(far, lower + excess, jnp.maximum(inverted, lower))


@jax.jit
def categorical(
    key: Array, logits: ArrayLike, mask: ArrayLike | None = None
) -> Int32[Array, "*batch"]:
    """Draw a category of the last axis for each row, from one uniform each: see `choose`."""
    logits, active = _with_mask(logits, mask)
    u = uniform_at(key_words(key), 0, positions(logits.shape[:-1]), logits.dtype)
    return choose(u, logits, active)


@jax.jit
def choose(
    u: ArrayLike, logits: ArrayLike, mask: ArrayLike | None = None
) -> Int32[Array, "*batch"]:
    """Pick a category of the last axis by inverting the distribution function at ``u``.

    A sequential scan can draw all its uniforms beforehand and call this at each step.

    Parameters
    ----------
    u
        Uniforms in [0, 1], broadcast against the leading axes of ``logits``.
    logits
        Log weights, up to a constant. NaN counts as ``-inf``.
    mask
        True for the categories that may be picked; broadcast against ``logits``.

    Returns
    -------
    Array
        The categories. A masked one is never picked, nor is one of zero weight, except that a row
        without any weight picks evenly among its unmasked ones. A wholly masked row gives 0.
    """
    logits, active = _with_mask(logits, mask)
    logits = jnp.where(active & ~jnp.isnan(logits), logits, -jnp.inf)
    top = logits.max(axis=-1, keepdims=True)
    # Comparing with the top also covers an infinite top, where the difference is NaN.
    weights = jnp.where(active, jnp.exp(jnp.where(logits >= top, 0, logits - top)), 0)
    return choose_weighted(u, weights)


def choose_weighted(u: ArrayLike, weights: Array) -> Int32[Array, "*batch"]:
    """Pick a category as `choose` does, from finite weights of which at least one is positive."""
    target = jnp.asarray(u)[..., None] * weights.sum(axis=-1, keepdims=True)
    # The last category of positive weight that starts at or below the target. The first such one
    # starts at exactly 0, so there is one however the sums are rounded.
    reached = (weights > 0) & ~(_sum_before(weights) > target)
    return jnp.where(reached, jnp.arange(weights.shape[-1], dtype=jnp.int32), 0).max(axis=-1)


def relative_weights(masses: Array, logits: Array) -> tuple[Array, Array]:
    """The weights `masses` × exp(`logits` − top), and the maximum `top` of the logits."""
    logits = computed_once(logits)
    top = logits.max()
    return computed_once(masses * jnp.exp(logits - top)), top


def _dirichlet_at_once(key: Array, prior: Array, counts: Array, mask: Array) -> Array:
    return jax.nn.softmax(jnp.where(mask, log_gamma(key, prior + counts), -jnp.inf), axis=1)


@on_accelerator(_dirichlet_at_once)
@fused
def dirichlet_rows(
    key: Array, prior: Array, counts: Int32[Array, "rows levels many"], mask: Array
) -> Float[Array, "rows levels many"]:
    """Dirichlet(prior + counts) over the levels in `mask`, for rows that are mostly all zero.

    Under the flat prior such a row needs only exponentials, which take a tenth of the time.
    """

    def by_gammas(key: Array, counts: Array) -> Array:
        logs = jnp.where(mask, log_gamma(key, prior + counts), -jnp.inf)
        return jnp.exp(logs - logs.max(axis=0))

    def by_exponentials(key: Array, counts: Array) -> Array:
        return mask * -positive_log(uniform(key, counts.shape))

    def draw(inputs: tuple[Array, Array]) -> Array:
        flat = (prior == 1) & ~inputs[1].any()
        values = lax.cond(flat, by_exponentials, by_gammas, *inputs)
        return values / sum(values)

    return lax.map(draw, (jax.random.split(key, len(counts)), counts))


@on_accelerator(lambda rows: lax.cummax(jnp.where(rows > 0, jnp.cumsum(rows, axis=0), 0)))
def _running_sums(rows: Array) -> Array:
    """Cumulative sums in linear time on a CPU, which stay exactly level at a zero weight."""
    return lax.scan(lambda total, row: (total + row, total + row), jnp.zeros_like(rows[0]), rows)[1]


def choose_in_columns(u: Array, weights: Float[Array, "components columns"]) -> tuple[Array, Array]:
    """Pick a category in each column of weights, in linear time. Also return the column totals."""
    sums = _running_sums(weights)
    totals = sums[-1]
    # u is below 1, and u × total rounds to no more than the total.
    return jnp.sum(sums < u * totals, axis=0, dtype=jnp.int32), totals


def row_sampler(weights: Float[Array, "rows components"]) -> Callable[[Array, Array], Array]:
    """Return a function from uniforms and row numbers to components, found by bisection."""
    n_components = weights.shape[1]
    width = 1 << (n_components - 1).bit_length()
    sums = _running_sums(weights.T).T
    shares = sums / jnp.maximum(sums[:, -1:], jnp.finfo(sums.dtype).tiny)
    shares = jnp.pad(
        shares[:, :-1], ((0, 0), (0, width - n_components + 1)), constant_values=1
    ).ravel()

    def sample(u: Array, rows: Array) -> Array:
        # As a loop, each level is one pass. Written out, XLA would redo the earlier ones in each.
        def halve(place: Array, step: Array) -> tuple[Array, None]:
            share = shares.at[place + step - 1].get(
                mode="promise_in_bounds", wrap_negative_indices=False
            )
            return place + step * (share < u), None

        steps = jnp.asarray(width >> np.arange(1, width.bit_length()), jnp.int32)
        return lax.scan(halve, (rows * width).astype(jnp.int32), steps)[0] & (width - 1)

    return sample


def choose_in_rows(u: Array, weights: Float[Array, "rows components"], rows: Array) -> Array:
    """For each uniform, draw a component by the weights of its own row."""
    return row_sampler(weights)(u, rows)


def distinct_pair(key: Array, count: int) -> tuple[Array, Array]:
    """Draw two different integers below ``count``, each ordered pair being equally likely."""
    one = jax.random.randint(key, (2,), 0, jnp.array([count, count - 1]))
    return one[0], one[1] + (one[1] >= one[0])


def _as_float(values: ArrayLike) -> Array:
    values = jnp.asarray(values)
    if jnp.issubdtype(values.dtype, jnp.floating):
        return values.astype(jnp.promote_types(values.dtype, jnp.float32))
    return values.astype(float)


def _with_mask(values: ArrayLike, mask: ArrayLike | None) -> tuple[Array, Array]:
    active = jnp.asarray(True if mask is None else mask, bool)
    values, active = jnp.broadcast_arrays(_as_float(values), active)
    return values, active


def _sum_before(weights: Array) -> Array:
    """Sum the weights that precede each category of the last axis."""
    n_components = weights.shape[-1]
    if n_components > _FEW_COMPONENTS:
        leading_zero = jnp.zeros_like(weights[..., :1])
        return jnp.concatenate([leading_zero, jnp.cumsum(weights[..., :-1], axis=-1)], axis=-1)
    precedes = np.triu(np.ones((n_components, n_components), weights.dtype), 1)
    if weights.ndim == 1:
        # One row at a time, as in a scan, a fused sum costs less than the call to a product.
        return jnp.where(precedes > 0, weights[:, None], 0).sum(axis=0)
    # A GPU would otherwise round the factors to 10 bits.
    return jnp.matmul(weights, precedes, precision=lax.Precision.HIGHEST)


def _gamma_factors(key: Array, shape_parameter: Array) -> tuple[Array, Array]:
    """Return ``(draw, log_factor)`` such that ``draw * exp(log_factor)`` is the gamma variate."""
    words, dtype = key_words(key), shape_parameter.dtype

    def propose(attempt: Array, position: Array, centre: Array) -> Array:
        step = normal_quantile(uniform_at(words, 2 * attempt + 1, position, dtype))
        step = step * lax.rsqrt(centre) / 3
        log_u = positive_log(uniform_at(words, 2 * attempt + 2, position, dtype))
        # The paper's log acceptance ratio, rearranged: as printed, its terms of size `centre`
        # cancel, which leaves only rounding error in float32 when the shape is large.
        accepted = (step > -1) & (log_u < centre * (3 * _log1p_beyond_cubic(step)))
        return jnp.where(accepted, centre * (1 + step) ** 3, jnp.nan)

    # The method needs a >= 1; below that, Gamma(a) = Gamma(a + 1) * U**(1 / a).
    small = shape_parameter < 1
    # A NaN would be rejected for ever, so other shapes get a stand-in.
    regular = (shape_parameter >= 0) & (shape_parameter < jnp.inf)
    centre = jnp.where(regular, shape_parameter + small, 1) - 1 / 3
    draw = _until_accepted(propose, centre)
    draw = jnp.where(regular, draw, jnp.where(small, jnp.nan, shape_parameter))
    log_u = positive_log(uniform_at(words, 0, positions(centre.shape), dtype))
    return draw, jnp.where(small, log_u / jnp.abs(shape_parameter), 0)


def _log1p_beyond_cubic(x: Array) -> Array:
    """Return ``log(1 + x) - (x - x**2 / 2 + x**3 / 3)`` without cancellation near 0."""
    series = x**4 * polynomial([-((-1) ** power) / power for power in range(14, 3, -1)], x)
    direct = positive_log(1 + x) - polynomial([1 / 3, -1 / 2, 1], x) * x
    return jnp.where(jnp.abs(x) < 1 / 16, series, direct)


def _redraw_all(propose: _Proposal, parameters: Array, draws: Array) -> Array:
    """Fill the NaNs of ``draws`` by proposing for the whole batch until none is left."""

    def retry(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        attempt, draws = carry
        candidates = propose(attempt, positions(draws.shape), parameters)
        return attempt + 1, jnp.where(jnp.isnan(draws), candidates, draws)

    return lax.while_loop(lambda carry: jnp.isnan(carry[1]).any(), retry, (jnp.uint32(0), draws))[1]


def _redraw_from_start(propose: _Proposal, parameters: Array) -> Array:
    return _redraw_all(propose, parameters, jnp.full_like(parameters, jnp.nan))


@on_accelerator(_redraw_from_start)
def _until_accepted(propose: _Proposal, parameters: Array) -> Array:
    """Run a rejection sampler that seldom rejects, for each element of ``parameters``.

    After one proposal for all, each round retries the first reject of every group of 32 elements.
    That keeps shapes static and needs no sort or cumulative sum to gather the rejects.
    """
    shape, size = parameters.shape, parameters.size
    # A fused kernel cannot scatter.
    if size <= _SMALL_BATCH or is_fusing():
        return _redraw_from_start(propose, parameters)

    parameters = parameters.ravel()
    draws = propose(jnp.uint32(0), positions((size,)), parameters)
    rejected = jnp.pad(jnp.isnan(draws), (0, -size % _GROUP)).reshape(-1, _GROUP)
    pending = (rejected.astype(jnp.uint32) << positions((_GROUP,))).sum(axis=1, dtype=jnp.uint32)

    def retry(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        attempt, pending, draws = carry
        lowest_bit = pending & -pending
        position = positions(pending.shape) * _GROUP + lax.population_count(lowest_bit - 1)
        # Finished groups point past the end, where their candidates are dropped.
        position = jnp.where(pending > 0, position, size)
        candidates = propose(attempt, position, parameters.at[position].get(mode="clip"))
        pending = jnp.where(jnp.isnan(candidates), pending, pending ^ lowest_bit)
        return attempt + 1, pending, draws.at[position].set(candidates, mode="drop")

    start = (jnp.uint32(1), pending, draws)
    return lax.while_loop(lambda carry: carry[1].any(), retry, start)[2].reshape(shape)
