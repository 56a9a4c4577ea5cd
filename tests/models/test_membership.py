import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxclust as jc
from jaxclust.models import membership
from jaxclust.partitions.overlap import adjusted_rand_index
from jaxclust.posterior.effect_tables import membership_table
from tests import geweke
from tests.models.experts import planted

N_COMPONENTS, ITEMS, REPLICATES = 4, 7, 6_000
DESIGN = np.column_stack([np.ones(ITEMS), np.linspace(-1.5, 1.5, ITEMS)])
# The last item is masked, and has an absurd response.
WEIGHTS = np.r_[np.ones(ITEMS - 1), 0]


def test_the_prior_treats_all_clusters_alike():
    for k in range(2, 5):
        basis = membership.helmert(5)[:k, : k - 1]
        np.testing.assert_allclose(basis @ basis.T, np.eye(k) - 1 / k, atol=1e-12)


def joint_draws(n_clusters):
    rng = np.random.default_rng(geweke.SEED)
    tau2 = 1 / rng.gamma(2, size=REPLICATES)
    contrasts = (
        rng.normal(size=(REPLICATES, N_COMPONENTS - 1, 2)) * [2, 1] * tau2[:, None, None] ** 0.5
    )
    contrasts[:, n_clusters - 1 :] = rng.normal(size=(REPLICATES, N_COMPONENTS - n_clusters, 2)) * [
        2,
        1,
    ]
    logits = (membership.helmert(N_COMPONENTS) @ contrasts @ DESIGN.T)[:, :n_clusters]
    labels = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    means = rng.normal(size=(REPLICATES, N_COMPONENTS))
    y = np.take_along_axis(means, labels, 1) + 0.5 * rng.normal(size=labels.shape)
    y[:, -1] = 50
    return (contrasts, tau2, means, labels), y


def drifts(n_clusters=3):
    items = membership.Items(jnp.asarray(DESIGN), jnp.asarray(WEIGHTS), jnp.int32(n_clusters))

    def joined(means, y):
        return membership.Joined(
            lambda means: -2 * (y - means[:, None]) ** 2, means, lambda at: -0.5 * jnp.sum(at**2)
        )

    def step(key, state, y):
        # After warm-up the tuning does not follow the state, so here it comes from a fixed point.
        gate = membership.start(
            jnp.zeros((N_COMPONENTS, 2)), items, joined(jnp.zeros(N_COMPONENTS), y)
        )
        gate, keys = gate._replace(contrasts=state[0], tau2=state[1]), jax.random.split(key)
        gate, means, rate = membership.update(keys[0], gate, items, joined(state[2], y))
        labels = membership.draw_labels(keys[1], gate, items, joined(means, y).log_densities(means))
        return (gate.contrasts, gate.tau2, means, labels.astype(int)), rate

    def statistics(state):
        contrasts, tau2, means, labels = state
        own = np.take_along_axis(means, labels, 1)[:, :-1]
        return {
            "contrasts": contrasts,
            "standardised": contrasts[:, 0] / tau2[:, None] ** 0.5,
            "tau2": np.log(tau2),
            "means": means,
            "residuals": y[:, :-1] - own,
            "first": labels[:, :-1] == 0,
        }

    before, y = joint_draws(n_clusters)
    run = geweke.quick_jit(lambda keys, states, y, _: jax.vmap(step)(keys, states, y), 1)
    after, _ = geweke.advance(run, before, y, sweeps=8, batch=REPLICATES)
    assert not geweke.stuck(statistics(before), statistics(after))
    assert after[3].max() < n_clusters
    return geweke.drifts(statistics(before), statistics(after))


def test_the_update_keeps_the_joint_distribution_with_padding(x64):
    assert not drifts()


def test_a_dropped_jacobian_is_noticed(x64, monkeypatch):
    walk = membership.adaptive_step

    def without_jacobian(key, position, log_density, *rest, **options):
        return walk(key, position, lambda at: log_density(at) - at[0], *rest, **options)

    monkeypatch.setattr(membership, "adaptive_step", without_jacobian)
    assert drifts()


@pytest.fixture(scope="module")
def two_groups():
    model, groups = planted(max_clusters=3)
    return jc.sample(model, warmup=300, draws=500), groups


def test_a_fit_reports_its_components_and_their_log_odds(two_groups):
    fit, groups = two_groups
    assert all(fit.diagnose().trusted.values())
    assert adjusted_rand_index(fit.partition(), groups) > 0.9
    np.testing.assert_allclose(fit.membership().sum(axis=1), 1)
    table = fit.membership_effects()
    assert list(table.index) == [(1, "intercept"), (1, "x")]
    assert (abs(table["mean"] - [-0.7, 1.0]) < 4 * table["sd"]).all()
    np.testing.assert_allclose(table["odds_ratio_upper"], np.exp(table["upper"]))
    np.testing.assert_allclose(fit.membership_effects(reference=1)["mean"], -table["mean"])
    with pytest.raises(jc.InputError, match="reference"):
        fit.membership_effects(reference=2)


def test_near_separation_is_named():
    scaling = membership.Scaling.of(np.column_stack([np.arange(8.0), np.arange(8) % 2]), ["a", "b"])
    gamma = np.random.default_rng(0).normal(0, 0.1, (4, 200, 2, 3))
    assert membership_table(scaling.log_odds(gamma), 0, 0.95).attrs["separation"] is None
    gamma[:, :, 1, 2] += 3.5
    draws = scaling.log_odds(gamma)
    assert isinstance(draws, xr.DataArray)
    assert "separated by 'b'" in membership_table(draws, 0, 0.95).attrs["separation"]


def test_covariates_and_sizes_that_cannot_work_are_refused():
    x = np.arange(10.0)
    with pytest.raises(jc.InputError, match="membership covariate 'b' is constant"):
        membership.Scaling.of(np.column_stack([x, x * 0]), ["a", "b"])
    with pytest.raises(jc.InputError, match="'b' is collinear with 'a'"):
        membership.Scaling.of(np.column_stack([x, 2 * x]), ["a", "b"])
    membership.require_rows(2, 20, 5)
    with pytest.raises(jc.InputError, match=r"n_clusters=3 is more than 20 rows.*at most 2"):
        membership.require_rows(3, 20, 5)
