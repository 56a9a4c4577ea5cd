"""The kernel of gap times with `n_clusters`, against SciPy and against its joint distribution."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from scipy import special, stats

from jaxclust.models import membership
from jaxclust.models.ppmx.gap_times.model import GapTimes
from jaxclust.models.ppmx.gap_times.subgroups import density, kernel
from jaxclust.models.ppmx.gap_times.subgroups.density import Parameters, State
from jaxclust.numerics import fusion, hamiltonian, random, skew_normal
from jaxclust.numerics.metropolis import initial_averaging, initial_tuning, select
from tests import geweke
from tests.models.ppmx import learned_reference as learned
from tests.models.ppmx.gap_times.test_kernel import (
    COMPLETE,
    LOG_COMPLETE,
    LOG_WAITED,
    NUMBER,
    ROW,
    SUBJECT,
    W,
)
from tests.models.ppmx.reference import assert_constant

pytestmark = pytest.mark.usefixtures("x64")

N_COMPONENTS, CLUSTERS, BATCH, FEW = 3, 2, 4000, 20


@functools.cache
def make_model():
    """Two clusters in three slots. Six subjects could not carry two, so the check is bypassed."""
    gaps = pd.DataFrame({"id": SUBJECT, "number": NUMBER, "w": W[:, 0]})
    gaps = gaps.assign(gap=np.exp(np.append(LOG_COMPLETE, LOG_WAITED)), event=gaps.index < COMPLETE)
    model = GapTimes.from_frame(
        gaps.join(learned.FRAME.assign(a=np.roll(learned.FRAME["a"], -1)), on="id").sort_values(
            ["id", "number"]
        ),
        subject="id",
        gap="gap",
        event="event",
        covariates=["a", "smoker"],
        time_varying=["w"],
        similarity_covariates=["grade"],
        distinct_gaps=2,
        n_clusters=1,
        max_clusters=N_COMPONENTS,
        cluster_specific=["a"],
    )
    priors = model.priors._replace(n_clusters=np.int32(CLUSTERS))
    return model.assemble(model.data, priors, model.options, None)


def laws(state):
    """Each log gap's distribution in each slot, shaped (draws, slots, gaps), from its moments."""
    model, own = make_model(), state.parameters
    priors = model.priors
    slopes = (own.beta[:, None] + own.deviations * [1, 0]) * priors.x_unit
    mean = np.einsum("dkp,dgp->dkg", slopes, (model.data.x + state.imputed)[:, SUBJECT])
    mean += (own.beta_gap[:, ROW, 0] * priors.w_unit * W[:, 0])[:, None]
    mean -= (own.beta_gap[:, 0, 0] * priors.w_unit * W[:, 0].mean())[:, None, None]
    mean += priors.mean + priors.sd * own.level[..., None]
    sd, skewness = priors.sd * (0.01 + np.exp(own.log_sd - 0.5)), 0.95 * np.tanh(own.skew)
    slants = np.sinh(np.linspace(-3, 3, 200_001))
    slant = np.interp(skewness, stats.skewnorm.stats(slants, moments="s"), slants)
    centre, variance = stats.skewnorm.stats(slant, moments="mv")
    scale = sd / np.sqrt(variance)
    return slant[..., None], mean - (scale * centre)[..., None], scale[..., None]


def own_laws(state):
    labels = state.labels[:, None, SUBJECT]
    parts = np.broadcast_arrays(*laws(state))
    return [np.take_along_axis(part, labels, axis=1)[:, 0] for part in parts]


@functools.cache
def joint_draws():
    """States and complete log gaps, given that the censored gaps outlast their waits."""
    rng, model, tries = np.random.default_rng(geweke.SEED), make_model(), 6 * BATCH
    tau2, xi2 = 1 / rng.gamma(2, size=tries), 0.1 / rng.gamma(2, size=(tries, 1))
    contrasts = rng.normal(size=(tries, N_COMPONENTS - 1, 2)) * np.sqrt(
        tau2[:, None, None] * [4, 1]
    )
    contrasts[:, CLUSTERS - 1 :] = rng.normal(size=(tries, N_COMPONENTS - CLUSTERS, 2)) * [2, 1]
    logits = membership.helmert(CLUSTERS) @ contrasts[:, : CLUSTERS - 1] @ model.data.covariates.T
    shapes = [(N_COMPONENTS,)] * 3 + [(2,), (N_COMPONENTS, 2), (2, 1)]
    sds = 2, 1, 0.5, 1, 0.5, np.sqrt(xi2)[:, None]
    parameters = (rng.normal(0, sd, (tries, *shape)) for sd, shape in zip(sds, shapes, strict=True))
    size = contrasts[0].size + sum(map(np.prod, shapes))
    averaging = initial_averaging(jnp.array(0.5))._replace(log_x_avg=np.log(0.5))
    hmc = hamiltonian.Tuning(0.18 * np.eye(size), np.ones(size), averaging)
    tunings = hmc, initial_tuning(np.zeros(1), 0.3)
    tunings = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (tries, *np.shape(leaf))), tunings)
    state = State(
        np.argmax(logits + rng.gumbel(size=logits.shape), axis=1).astype(np.int32),
        Parameters(*parameters),
        xi2,
        membership.Membership(contrasts, tau2, *tunings),
        learned.draw_offsets(rng, model.data.missing, tries),
    )
    drawn = stats.skewnorm.rvs(*own_laws(state), random_state=rng)
    kept = np.flatnonzero(np.all(drawn[:, COMPLETE:] > LOG_WAITED, axis=1))[:BATCH]
    assert len(kept) == BATCH
    return geweke.take((state, drawn[:, :COMPLETE]), kept)


@geweke.quick_jit
def log_joints(states):
    return jax.vmap(make_model().log_joint)(states)


def test_the_likelihood_is_that_of_skew_normals_with_these_moments():
    states, model = geweke.take(joint_draws()[0], slice(FEW)), make_model()
    law = stats.skewnorm(*laws(states))
    observed = np.append(LOG_COMPLETE, LOG_WAITED)
    terms = np.where(np.arange(len(SUBJECT)) < COMPLETE, law.logpdf(observed), law.logsf(observed))
    expected = np.stack([terms[..., subject == SUBJECT].sum(axis=2) for subject in range(6)], 2)
    table = jax.vmap(density.log_densities, (None, 0, 0))
    # Padding adds subjects whose density is 1, and changes no other.
    found = np.asarray(geweke.quick_jit(table)(model.padded(8), states.parameters, pad(states)))
    plausible = expected > -100
    np.testing.assert_allclose(found[..., :6][plausible], expected[plausible], 1e-5, 1e-5)
    assert plausible.mean() > 0.5 and not found[..., 6:].any()


def pad(states):
    return np.pad(states.imputed, ((0, 0), (0, 2), (0, 0)))


def test_the_derivatives_of_the_survival_function_are_its_slopes():
    z, slant = np.meshgrid([-6, -1, 0, 0.5, 3, 12], [-8, -0.7, 0, 0.2, 3.0])
    slopes = jax.jit(jax.grad(lambda *both: skew_normal.log_survival(*both).sum(), (0, 1)))
    value, step = jax.jit(skew_normal.log_survival), 1e-3
    for found, (dz, da) in zip(slopes(z, slant), step * np.eye(2), strict=True):
        expected = (value(z + dz, slant + da) - value(z - dz, slant - da)) / (2 * step)
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-3)


def test_the_target_of_hmc_is_log_joint_with_the_labels_summed_out():
    model, states = make_model().as_jax(), geweke.take(joint_draws()[0], slice(FEW))
    first = geweke.take(states, np.zeros(FEW, int))
    # log_joint leaves out the contrasts that are not in use.
    used = np.arange(1, N_COMPONENTS)[:, None] < CLUSTERS
    logit = first.membership._replace(contrasts=used * states.membership.contrasts)
    states = first._replace(parameters=states.parameters, membership=logit)
    every = np.array(list(itertools.product(range(CLUSTERS), repeat=6)), np.int32)
    joints = [log_joints(states._replace(labels=np.tile(labels, (FEW, 1)))) for labels in every]

    def target(state):
        logit, joined = state.membership, density.joined(model, state)
        aim = membership._target(density.items(model), joined, logit.contrasts, logit.tau2)
        return aim.terms(aim.position).sum() + aim.log_prior(aim.position)

    found = geweke.quick_jit(jax.vmap(target))(states)
    assert_constant(special.logsumexp(joints, axis=0) - found, atol=1e-6)


def test_xi2_is_drawn_from_its_conditional(monkeypatch):
    gammas = np.random.default_rng(geweke.SEED).gamma(3, size=(FEW, 1))

    def draw(gamma, state):
        shapes = []
        monkeypatch.setattr(random, "gamma", lambda _, a: shapes.append(a) or gamma)
        return kernel.update_xi2(jax.random.key(0), make_model().as_jax(), state), shapes[0]

    states = geweke.take(joint_draws()[0], np.zeros(FEW, int))
    ends, shapes = jax.device_get(geweke.quick_jit(jax.vmap(draw))(gammas, states))
    densities = stats.gamma.logpdf(gammas, shapes) + np.log(gammas / ends.xi2)
    assert_constant(np.asarray(log_joints(ends)) - densities[:, 0])


@fusion.jit
def sweep_each(model, keys, states, complete, off):
    """Traced switches drop a term, so that one compilation serves every case."""
    log_survival, decide = skew_normal.log_survival, kernel.independence_step

    def accepting_all(key, present, proposed, log_weight):
        outcome = decide(key, present, proposed, log_weight)
        return select(off["imputed"], (proposed, outcome[1]), outcome)

    def sweep(inputs):
        data = model.data._replace(log_complete=inputs[2])
        return model.assemble(data, model.priors, model.options, None).transition(*inputs[:2])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(skew_normal, "log_survival", lambda *a: ~off["censoring"] * log_survival(*a))
        patch.setattr(kernel, "independence_step", accepting_all)
        return lax.map(sweep, (keys, states, complete))


def statistics(state, complete):
    slant, location, scale = own_laws(state)
    errors = (np.column_stack([complete, np.tile(LOG_WAITED, (BATCH, 1))]) - location) / scale
    return {
        **state.parameters._asdict(),
        "labels": state.labels,
        "contrasts": state.membership.contrasts[:, 0],
        "tau2": np.log(state.membership.tau2),
        "xi2": np.log(state.xi2),
        "size of beta_gap": np.sum(state.parameters.beta_gap**2, axis=1) / state.xi2,
        "imputed": state.imputed[:, 0, 0],
        "errors": np.arcsinh(errors),
        "errors by skew": np.tanh(errors * slant)[:, :COMPLETE].sum(axis=1),
    }


@pytest.mark.parametrize("fault", [None, "censoring", "imputed"])
def test_sweeps_keep_the_joint_distribution_unless_a_term_is_dropped(fault):
    off = {name: np.bool_(name == fault) for name in ("censoring", "imputed")}

    def step(keys, states, complete, _):
        return sweep_each(make_model(), keys, jax.tree.map(np.asarray, states), complete, off)

    start, complete = joint_draws()
    end, info = geweke.advance(step, start, complete, sweeps=4, batch=BATCH)
    before, after = statistics(start, complete), statistics(end, complete)
    assert bool(geweke.drifts(before, after)) == (fault is not None)
    assert not geweke.stuck(before, after)
    assert (info.failed_block == -1).all() and end.labels.max() == CLUSTERS - 1
