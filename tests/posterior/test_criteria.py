import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxclust.posterior import criteria
from tests.posterior.toy import toy_fit


def test_waic_and_lpml_follow_their_definitions_across_chunks():
    values = np.random.default_rng(0).normal(-3, 0.5, (2, 500, 700))
    ids = pd.RangeIndex(700)
    penalty = values.var(axis=(0, 1), ddof=1)
    terms = -2 * (np.log(np.exp(values).mean(axis=(0, 1))) - penalty)
    # The shift would underflow any sum that left log space.
    waic, lpml = criteria.waic(values - 5000, ids), criteria.lpml(values - 5000, ids)
    np.testing.assert_allclose(waic.pointwise - 10_000, terms)
    assert waic.waic - 700 * 10_000 == pytest.approx(terms.sum())
    assert waic.se == pytest.approx(np.sqrt(700) * terms.std())
    assert waic.effective_parameters == pytest.approx(penalty.sum())
    assert lpml.lpml + 700 * 5000 == pytest.approx(-np.log(np.exp(-values).mean(axis=(0, 1))).sum())


def test_all_criteria_approach_exact_cross_validation():
    rng = np.random.default_rng(1)
    y, ids = rng.normal(size=30), pd.RangeIndex(30)
    values = stats.norm.logpdf(y, rng.normal(y.mean(), 30**-0.5, (4, 2000, 1)))
    exact = stats.norm.logpdf(y, (y.sum() - y) / 29, np.sqrt(1 + 1 / 29)).sum()
    assert criteria.lpml(values, ids).lpml == pytest.approx(exact, abs=0.1)
    assert criteria.loo(values, ids).loo == pytest.approx(-2 * exact, abs=0.2)
    assert criteria.waic(values, ids).waic == pytest.approx(-2 * exact, abs=0.2)


@pytest.mark.parametrize("name", ["waic", "loo", "lpml"])
def test_per_chain_values_are_those_of_each_chain_alone(name):
    fit = toy_fit()
    result = getattr(fit, name)()
    alone = getattr(criteria, name)(fit.draws["log_likelihood"][2:3], fit.model.ids)
    assert result.per_chain[2] == pytest.approx(getattr(alone, name))
    assert result.pointwise.index.equals(fit.model.ids)
    assert f"{getattr(result, name):.1f}" in repr(result)


def test_pareto_k_tells_a_heavy_tail_from_none():
    heavy = -1.5 * np.random.default_rng(2).exponential(size=(1, 4000))
    result = criteria.loo(np.stack([heavy, np.full_like(heavy, -2)], axis=-1), pd.RangeIndex(2))
    assert result.pareto_k[0] > 1
    assert result.pointwise[1] == pytest.approx(4)
    assert "1 of 2 items" in repr(result)
