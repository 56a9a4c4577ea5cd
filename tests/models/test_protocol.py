"""What every model promises to the JAX programs of its users."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxclust as jc
from jaxclust.partitions.overlap import adjusted_rand_index
from tests.models.examples import EXAMPLES

UNOPTIMISED = {"xla_backend_optimization_level": 0}
SWEEPS = 3


@pytest.fixture(scope="module", params=EXAMPLES)
def make(request):
    return functools.cache(EXAMPLES[request.param])


def floats(state):
    return [leaf for leaf in jax.tree.leaves(state) if jnp.issubdtype(leaf.dtype, jnp.floating)]


def with_floats(state, values):
    values = iter(values)
    return jax.tree.map(
        lambda leaf: next(values) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf, state
    )


def users_program(key, model):
    algorithm, keys = model.algorithm(), jax.random.split(key, SWEEPS + 1)
    state, info = jax.lax.scan(
        lambda state, key: algorithm.step(key, state), algorithm.init(keys[0]), keys[1:]
    )
    density, gradient = jax.value_and_grad(
        lambda values: model.log_joint(with_floats(state, values))
    )(floats(state))
    return state, info, density, gradient, model.record(state)


@pytest.fixture(scope="module")
def traced(make):
    """Lane 1 repeats lane 0. Lanes 2, 3 and 4 change the key, the data and a prior."""
    example = make()
    model = example.model
    models = jc.compose.stack([model, model, model, make(1).model, model.replace(**example.prior)])
    keys = jax.vmap(jax.random.key)(jnp.array([0, 0, 1, 0, 0]))
    return jax.jit(jax.vmap(users_program)), (keys, models)


@pytest.fixture(scope="module")
def lanes(traced):
    program, arguments = traced
    return jax.device_get(program.lower(*arguments).compile(UNOPTIMISED)(*arguments))


def test_vmap_over_keys_data_and_priors(lanes):
    state, info, *_ = lanes
    assert np.all(info.failed_block == -1)

    def like_the_first(lane):
        return all(np.allclose(leaf[0], leaf[lane], rtol=1e-4) for leaf in floats(state))

    assert [like_the_first(lane) for lane in (1, 2, 3, 4)] == [True, False, False, False]


def test_log_joint_has_a_finite_gradient(lanes):
    _, _, density, gradient, _ = lanes
    assert np.isfinite(density).all()
    assert all(np.isfinite(part).all() for part in gradient)
    assert any(np.any(part != 0) for part in gradient)


def test_record_has_labels_and_likelihoods(make, lanes):
    model, record = make().model, lanes[-1]
    assert record["labels"].shape == record["log_likelihood"].shape == (5, len(model.ids))
    assert 0 <= record["labels"].min() <= record["labels"].max() < model.n_slots
    assert np.isfinite(record["log_likelihood"]).all()


def test_lowers_for_cuda_without_callbacks(traced):
    program, arguments = traced
    exported = jax.export.export(
        jax.jit(lambda *leaves: jax.tree.leaves(program(*rebuilt(arguments, leaves)))),
        platforms=["cuda"],
    )(*jax.tree.leaves(arguments))
    assert exported.platforms == ("cuda",)
    targets = re.findall(r"custom_call @([\w.]+)", exported.mlir_module())
    assert not [target for target in targets if re.search("callback|lapack", target)]


def rebuilt(tree, leaves):
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_types_are_stable(make, dtype):
    algorithm, key = make().model.algorithm(), jax.random.key(0)
    with jax.enable_x64(dtype == "float64"):
        before = jax.eval_shape(algorithm.init, key)
        after, _ = jax.eval_shape(algorithm.step, key, before)
    assert after == before
    assert {leaf.dtype.name for leaf in floats(after)} == {dtype}


def test_blocks_can_be_held_and_swapped(make, lanes):
    model, _, name, _ = make()
    state, key = jax.tree.map(lambda leaf: jnp.asarray(leaf[0]), lanes[0]), jax.random.key(0)
    held = dict.fromkeys(model.blocks)

    # From the first state, since a sweep may run a block more than once.
    def reverse(key, model, current):
        return current._replace(**{name: getattr(state, name)[::-1]})

    # With every block held, a field could only move outside of the blocks.
    same, _ = jax.jit(model.algorithm(blocks=held).step)(key, state)
    jax.tree.map(np.testing.assert_array_equal, same, state)
    swapped, _ = jax.jit(model.algorithm(blocks=held | {name: reverse}).step)(key, state)
    assert np.any(getattr(swapped, name) != getattr(state, name))
    jax.tree.map(np.testing.assert_array_equal, swapped, reverse(key, model, state))


def test_held_labels_pass_through_a_sweep_untouched(make, lanes):
    model, _, name, _ = make()
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf[0]), lanes[0])
    step = model.algorithm(blocks=dict.fromkeys({name, "split_merge"} & set(model.blocks))).step

    def check(key, state):
        after, _ = step(key, state)
        untouched = {
            field for field in state._fields if getattr(after, field) is getattr(state, field)
        }
        assert name in untouched
        assert len(untouched) < len(state._fields)

    jax.eval_shape(check, jax.random.key(0), state)


@pytest.mark.filterwarnings("ignore::jaxclust.ConvergenceWarning")
def test_recovers_the_truth_in_float32(make):
    model, truth, *_ = make()
    fit = jc.sample(model, chains=1, warmup=300, draws=200, precision="float32", progress=False)
    assert adjusted_rand_index(fit.partition().to_numpy(), truth) > 0.7
