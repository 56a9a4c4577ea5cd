"""Local profiles that belong to the subject, and the choice of K by stability."""

import numpy as np
import pytest

import jaxclust as jc
from jaxclust.models.rpc.results import warnings
from jaxclust.partitions.overlap import adjusted_rand_index
from tests.geweke import SEED

pytestmark = pytest.mark.filterwarnings("ignore::jaxclust.ConvergenceWarning")


def test_two_local_profiles_in_a_subpopulation_do_not_double_the_global_patterns(tmp_path):
    rng, subjects = np.random.default_rng(SEED), np.arange(480)
    site, pattern = subjects % 2, subjects // 2 % 2
    own = subjects // 4 % 2 * (site == 0)
    modal = (np.arange(24) + pattern[:, None]) % 4
    modal[site == 0, :8] = (np.arange(8) + 2 + own[site == 0, None]) % 4
    answers = np.where(rng.random(modal.shape) < 0.8, modal, rng.integers(4, size=modal.shape))
    model = jc.RPC(answers, site, max_clusters=6, local_clusters="subject")
    fit = jc.sample(model, chains=1, warmup=300, draws=100, progress=False)
    assert adjusted_rand_index(fit.partition().to_numpy(), pattern) > 0.97
    local = fit.local_partition()["local_cluster"].to_numpy()
    assert adjusted_rand_index(local[site == 0], own[site == 0]) > 0.9
    profiles = fit.local_profiles().query("subpopulation == 0 and item == 0 and mean > 0.5")
    assert sorted(profiles["level"]) == [2, 3]
    # The score sums both labels out, as the sampler's own likelihood does.
    recorded = np.log(np.exp(fit.draws["log_likelihood"][0].astype(float)).mean(axis=0))
    np.testing.assert_allclose(fit.score((answers, site)), recorded, atol=0.02)
    replicates = fit.posterior_predictive(draws=20)["answers"].to_numpy()
    assert np.mean(replicates == modal) == pytest.approx(0.85, abs=0.03)
    assert "each local cluster" in fit.report(tmp_path / "page.html").read_text("utf-8")


def test_stability_finds_the_number_of_patterns():
    survey = jc.RPC.simulate(seed=SEED, n_subjects=400, n_items=20, n_subpopulations=1)
    model = jc.RPC.from_frame(survey.frame, items=survey.items)
    result = jc.sweep(
        model,
        max_clusters=range(2, 6),
        criterion="stability",
        progress=False,
        chains=2,
        warmup=100,
        draws=60,
    )
    table = result.table.set_index("max_clusters")
    assert result.best_params == {"max_clusters": 3} and table.loc[3, "stable"]
    assert table.loc[3, "cv"] > table.loc[2, "cv"] + 100
    assert adjusted_rand_index(result.best.partition().to_numpy(), survey.labels) > 0.95
    assert len(result.plot().axes) == 2 and "that are all stable" in repr(result)


def test_an_item_whose_chains_sit_in_two_modes_is_named():
    nu, items = np.random.default_rng(0).beta(50, 50, (4, 300, 2, 8)), list("abcdefgh")
    assert not warnings.divided_items(nu, items)
    nu[1, :, 0, 2] += 0.4
    (warning,) = warnings.divided_items(nu, items)
    assert "modes for 'c':" in warning
    assert not warnings.divided_items(nu[:, :50], items)
    nu[1] += 0.4
    assert not warnings.divided_items(nu, items)
