"""The likelihood with the spatial effects integrated out, against dense Gaussian algebra."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from jaxclust.models.bareb.sampler import density, marginal, means
from tests.geweke import SEED, quick_jit, take
from tests.models.bareb import reference
from tests.models.bareb.reference import EIGHT_SITES as DESIGN
from tests.models.bareb.reference import X


@quick_jit
def evaluate(model, state, elsewhere, other):
    data = model.data
    sufficient = marginal.sufficient_statistics(data, state, marginal.factorise(data, state))
    return {
        "joint": [density.log_likelihood(model, each) for each in (state, other)],
        "by_cluster": marginal.log_likelihood(data, state, means.cluster_means(data, state)),
        "pointwise": model.record(state)["log_likelihood"],
        "statistics": sufficient,
        "moved": marginal.current_statistics(data, elsewhere, sufficient),
    }


@pytest.fixture(
    scope="module",
    params=[(True, True), (True, False), (False, True), (False, False)],
    ids=["both", "spatial", "missingness", "neither"],
)
def case(request):
    spatial, missingness = request.param
    rng = np.random.default_rng(SEED)
    with jax.enable_x64(True):
        model, y, state = reference.example(
            rng, spatial=spatial, missingness=missingness, repulsive=False
        )
        elsewhere = state._replace(
            beta=rng.normal(state.beta),
            gamma=rng.normal(state.gamma),
            site_labels=rng.permuted(state.site_labels, axis=1),
        )
        names = "sigma2", "sigma2_spatial", "rho", "spatial_effects", "c", "tooth_latents"
        other = elsewhere._replace(
            **{name: 0.8 * value for name in names if (value := getattr(state, name)) is not None}
        )
        found = jax.tree.map(np.asarray, evaluate(model, state, elsewhere, other))
    return SimpleNamespace(model=model, y=y, state=state, elsewhere=elsewhere, other=other, **found)


def by_cluster(state, y):
    labels = np.arange(len(state.beta))[:, None].repeat(len(X), axis=1)
    return np.array([DESIGN.log_marginal(state._replace(patient_labels=e), y) for e in labels])


def test_the_dense_marginal_is_the_joint_density_without_the_spatial_effects(case):
    dense = [
        DESIGN.log_marginal(state, case.y).sum() + DESIGN.log_effects_conditional(state, case.y)
        for state in (case.state, case.other)
    ]
    assert_allclose(np.diff(case.joint), np.diff(dense), atol=1e-8)


def test_likelihood_of_each_patient_in_each_cluster(case):
    assert_allclose(case.by_cluster, by_cluster(case.state, case.y), rtol=1e-9)


def test_pointwise_likelihood_scores_the_measurements_alone_and_skips_padded_slots(case):
    used = case.model.n_slots
    terms = by_cluster(case.state._replace(c=None), case.y) + case.state.log_weights[:, None]
    assert_allclose(case.pointwise, special.logsumexp(terms[:used], axis=0), rtol=1e-9)


@pytest.mark.parametrize(("name", "point"), [("statistics", "state"), ("moved", "elsewhere")])
def test_evidence_is_the_gradient_and_curvature_in_each_cluster(case, name, point):
    state, order = getattr(case, point), case.model.data.order
    p, means = X.shape[1], DESIGN.means(state)
    scores = np.zeros((len(state.beta), p + order.size))
    precisions = np.zeros((*scores.shape, p + order.size))
    for patient, component in enumerate(state.patient_labels):
        response, design, covariance = DESIGN.marginal_regression(state, case.y, patient)
        slopes = np.hstack([np.outer(design.sum(axis=1), X[patient]), design[:, order.ravel()]])
        weighted = np.linalg.solve(covariance, slopes).T
        scores[component] += weighted @ (response - design @ means[patient])
        precisions[component] += weighted @ slopes

    for component, (score, precision) in enumerate(zip(scores, precisions, strict=True)):
        found = take(getattr(case, name), component)
        sites = np.einsum("ab,arc->arbc", np.eye(len(order)), found.site_precision)
        assert_allclose(np.append(found.beta_score, found.site_score), score, atol=1e-9)
        assert_allclose(found.beta_precision, precision[:p, :p], atol=1e-9)
        assert_allclose(found.cross_precision, precision[:p, p:], atol=1e-9)
        assert_allclose(sites.reshape(order.size, -1), precision[p:, p:], atol=1e-9)
