import numpy as np
import pytest

import jaxclust as jc
from jaxclust.inference import memory, program
from jaxclust.inference.plan import Plan
from jaxclust.inference.run import Run
from tests.inference.mixture import Mixture, two_groups

OPTIONS = {"chains": 2, "warmup": 300, "draws": 300, "progress": False}


@pytest.mark.parametrize("criterion", ["waic", "loo", "lpml"])
def test_the_simplest_model_within_noise_is_chosen(criterion):
    result = jc.sweep(two_groups(), n_clusters=[4, 1, 2], criterion=criterion, **OPTIONS)
    table = result.table.set_index("n_clusters")
    assert table["within_noise"].to_dict()[1] is False
    assert result.best_params == {"n_clusters": min(table.index[table["within_noise"]])}
    assert result.best is result.fits[int(table["chosen"].argmax())]
    for fit, (size, row) in zip(result.fits, table.iterrows(), strict=True):
        assert fit.draws["means"].shape[-1] == size
        assert row[criterion] == getattr(getattr(fit, criterion)(), criterion)
    deviance = table[criterion] * (-2 if criterion == "lpml" else 1)
    np.testing.assert_allclose(table["difference"], deviance - deviance.min(), atol=1e-8)


def test_options_that_change_nothing_tie_and_the_grid_is_a_product():
    result = jc.sweep(two_groups(), n_clusters=range(1, 3), scale=np.array([20, 21]), **OPTIONS)
    assert result.table[["n_clusters", "scale", "within_noise"]].values.tolist() == [
        [1, 20, False],
        [1, 21, False],
        [2, 20, True],
        [2, 21, True],
    ]
    assert "Chosen: n_clusters=2" in repr(result)


def test_every_size_shares_one_program():
    advance = program.ADVANCE
    model = Mixture(np.linspace(-9, 9, 31))
    before = advance.compilations
    jc.sweep(model, n_clusters=range(1, 5), **OPTIONS)
    assert advance.compilations == before + 1


def test_a_grid_too_large_for_memory_runs_in_waves_to_the_same_result(monkeypatch):
    whole = jc.sweep(two_groups(), n_clusters=[4, 1, 2], **OPTIONS)
    monkeypatch.setattr(memory, "host_memory", lambda: 1_000_000)
    split = jc.sweep(two_groups(), n_clusters=[4, 1, 2], **OPTIONS)
    assert sum(fit is not None for fit in split.fits) == 1
    assert split.table.equals(whole.table)
    np.testing.assert_array_equal(split.best.draws["means"], whole.best.draws["means"])


def test_chains_that_have_not_mixed_are_named():
    with pytest.warns(jc.ConvergenceWarning, match="n_clusters=1; n_clusters=2"):
        result = jc.sweep(two_groups(), n_clusters=[1, 2], **OPTIONS | {"warmup": 0, "draws": 10})
    assert not result.table["converged"].any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "list or range"),
        ({"n_clusters": []}, "list or range"),
        ({"n_cluster": [2]}, "Did you mean 'n_clusters'"),
        ({"n_clusters": [2], "criterion": "aic"}, "criterion"),
    ],
)
def test_bad_grids_are_explained(options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.sweep(two_groups(), **options)


def test_data_sets_of_one_shape_are_vmapped_together():
    models = [Mixture(two_groups().data + shift) for shift in (0, 1, 2)]
    fits = jc.sample_many([*models, Mixture([0, 9, 10])], batch=6, **OPTIONS)
    means = np.array([fit.summary("means")["mean"] for fit in fits[:3]])
    np.testing.assert_allclose(np.diff(means, axis=0), 1, atol=0.25)
    assert len(fits[3].partition()) == 3


def test_an_accelerator_batch_is_cut_to_its_memory():
    class Device:
        def memory_stats(self):
            return {"bytes_limit": 128 * 5000, "bytes_in_use": 128 * 2000}

    assert memory.widest_batch(Device(), 1000) == 3
    assert memory.widest_batch(Device(), 10**6) == 1
    plan = Plan(chains=5, batch=2)
    assert len(Run([two_groups()] * 5, plan.keys(0), plan)._batches) == 3
