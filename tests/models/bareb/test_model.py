import jax
import numpy as np
import pytest

import jaxclust as jc
from jaxclust.partitions.overlap import adjusted_rand_index

TRUTH = jc.BAREB.simulate(seed=0)


def section_four(**options):
    return jc.BAREB(TRUTH.y, TRUTH.x, TRUTH.z, **{"n_clusters": 3} | options)


@pytest.mark.versions
@pytest.mark.filterwarnings("ignore::jaxclust.ConvergenceWarning")
def test_the_simulated_design_from_sampling_to_a_saved_fit(tmp_path):
    fit = jc.sample(section_four(), chains=2, warmup=250, draws=250, progress=False)
    partition = fit.partition()
    assert adjusted_rand_index(partition, TRUTH.patient_labels) == 1
    true_of = TRUTH.patient_labels[np.unique(partition, return_index=True)[1]]
    sites = fit.site_partition()
    assert sites.nunique(axis=1).tolist() == [len(TRUTH.gamma[true]) for true in true_of]
    for found, true in enumerate(true_of):
        assert adjusted_rand_index(sites.loc[found], TRUTH.site_labels[true]) > 0.6
    table = fit.summary(["beta", "sigma2", "sigma2_spatial", "rho", "c"])
    expected = [*TRUTH.beta[true_of].ravel(), 1, 4, 0.96, -0.1, -0.2]
    assert (abs(table["mean"] - expected) < 5 * table["sd"]).all()

    exported = fit.to_arviz()
    assert exported.posterior["beta"].dims == ("chain", "draw", "cluster", "covariate")
    assert any("site_split_merge" in name for name in exported.sample_stats.data_vars)
    fit.save(tmp_path / "fit.nc")
    loaded = jc.load(tmp_path / "fit.nc")
    assert loaded.model.settings == fit.model.settings
    assert loaded.predict(TRUTH.x[:2], draws=10).equals(fit.predict(TRUTH.x[:2], draws=10))


def test_the_simulator_loses_about_a_quarter_of_the_teeth():
    lost = np.mean([np.isnan(jc.BAREB.simulate(seed=seed).y).mean() for seed in range(30)])
    assert 0.18 < lost < 0.28
    assert not np.isnan(jc.BAREB.simulate(c=None).y).any()


def test_default_priors_follow_the_units():
    millimetres = section_four().settings
    microns = jc.BAREB(1000 * TRUTH.y, TRUTH.x, TRUTH.z, n_clusters=3).settings
    for name in ("beta_prior", "gamma_prior", "theta_beta_scale", "theta_gamma_scale"):
        np.testing.assert_allclose(microns[name], 1000 * np.array(millimetres[name]))
    np.testing.assert_allclose(microns["sigma2_prior"][1], 1e6 * millimetres["sigma2_prior"][1])


def test_parts_are_on_where_the_data_allow_them():
    plain = jc.BAREB(TRUTH.complete[:, :20], n_clusters=2).settings
    assert (plain["spatial"], plain["missingness"]) == (False, False)
    mouth = section_four().settings
    assert (mouth["spatial"], mouth["missingness"]) == (True, True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_clusters": 81}, "only 80 patients"),
        ({"n_clusters": None}, "Give n_clusters"),
        ({"n_cluster": 2}, "Did you mean 'n_clusters'"),
        ({"rho_prior": (0.9, 0.5)}, "rho_prior"),
        ({"beta_prior": (0, [1, 2])}, "3 numbers"),
        ({"gamma_prior": (0, -1)}, "positive standard deviations"),
        ({"sigma2_prior": 1}, "pair"),
        ({"spatial": "no"}, "True or False"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(jc.InputError, match=message):
        section_four(**options)


def test_a_spatial_term_needs_neighbours():
    with pytest.raises(jc.InputError, match="adjacency"):
        jc.BAREB(TRUTH.complete[:, :20], n_clusters=2, spatial=True)


def test_a_model_is_an_immutable_pytree():
    model = section_four()
    with pytest.raises(AttributeError, match="replace"):
        model.priors = None
    assert model.replace(rho_prior=(0.8, 1)).settings["rho_prior"] == [0.8, 1]
    assert jax.tree.map(np.copy, model).ids.equals(model.ids)
    with pytest.raises(jc.InputError, match="JAX transformation"):
        _ = jax.jit(lambda traced: traced)(model).ids
