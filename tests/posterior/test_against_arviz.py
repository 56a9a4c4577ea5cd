import arviz as az
import numpy as np
import pytest
import xarray as xr

from jaxclust.posterior.mixing import mixing
from tests.posterior.toy import autoregressive, toy_fit

pytestmark = pytest.mark.versions
OLD = az.__version__.startswith("0.")


@pytest.mark.parametrize("shape", [(4, 300), (2, 101), (3, 9), (2, 4), (1, 200)])
def test_r_hat_and_ess_equal_arviz(shape):
    rng = np.random.default_rng(0)
    series = [autoregressive(rng, shape, rho) for rho in (-0.7, 0, 0.5, 0.9, 0.999)]
    series += [series[2] + np.arange(shape[0])[:, None], np.round(series[3] * 2)]
    ours = mixing(np.stack(series))
    data = xr.Dataset({"x": (("chain", "draw", "k"), np.stack(series, axis=-1))})
    np.testing.assert_allclose(ours["ess_bulk"], az.ess(data, method="bulk")["x"])
    np.testing.assert_allclose(
        ours["ess_tail"], az.ess(data, method="tail", prob=(0.05, 0.95))["x"]
    )
    if shape[0] > 1:
        np.testing.assert_allclose(ours["r_hat"], az.rhat(data)["x"])


def test_loo_equals_arviz():
    # ArviZ's versions round the tail length differently; with 900 draws it is a whole number.
    fit = toy_fit(draws=225)
    fit.draws["log_likelihood"] = fit.draws["log_likelihood"].astype(float)
    ours, theirs = fit.loo(), az.loo(fit.to_arviz(), pointwise=True, reff=1.0)
    np.testing.assert_allclose(ours.pointwise / -2, theirs.loo_i if OLD else theirs.elpd_i)
    np.testing.assert_allclose(ours.pareto_k, theirs.pareto_k, atol=1e-6)
    assert ours.effective_parameters == pytest.approx(theirs.p_loo if OLD else theirs.p)
    assert ours.se == pytest.approx(2 * theirs.se, rel=0.01)


def test_export(tmp_path):
    fit = toy_fit()
    data = fit.to_arviz()
    assert isinstance(data, az.InferenceData if OLD else xr.DataTree)
    assert list(data["log_likelihood"]["patient"].values) == list(fit.model.ids)
    assert np.shares_memory(data["log_likelihood"]["log_likelihood"], fit.draws["log_likelihood"])
    np.testing.assert_array_equal(data["sample_stats"]["acceptance_sigma"], fit.stats["sigma"])
    np.testing.assert_array_equal(data["observed_data"]["y"], fit.model.data)
    np.testing.assert_array_equal(data["labels"]["labels"], fit.results.draws["labels"])
    table, ours = az.summary(data, round_to="none"), fit.summary()
    np.testing.assert_allclose(table.loc[ours.index, "mean"], ours["mean"])
    loo = az.loo(data)
    assert -2 * (loo.elpd_loo if OLD else loo.elpd) == pytest.approx(fit.loo().loo, abs=0.1)
    data.to_netcdf(str(tmp_path / "arviz.nc"), engine="h5netcdf")
    assert az.from_netcdf(str(tmp_path / "arviz.nc"))["posterior"].attrs["seed"] == 0
