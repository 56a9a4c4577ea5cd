"""Runs that end at a target or a time. The clock counts sweeps, so that nothing is timed."""

from types import SimpleNamespace

import numpy as np
import pytest

import jaxclust as jc
from jaxclust.inference import job, memory, stopping
from jaxclust.inference.run import Run
from tests.inference.mixture import two_groups

RUN = {"chains": 2, "warmup": 200, "progress": False}


@pytest.fixture
def second_per_sweep(monkeypatch):
    clock, advance = [0.0], Run._advance

    def ticking(self, stop):
        clock[0] += stop - self.iteration
        advance(self, stop)

    monkeypatch.setattr(Run, "_advance", ticking)
    monkeypatch.setattr(Run, "next_stop", property(lambda self: self.iteration + 5))
    monkeypatch.setattr(job, "time", SimpleNamespace(perf_counter=lambda: clock[0]))


def assert_like_a_plain_run(fit):
    plain = jc.sample(two_groups(), draws=fit.settings["draws"], **RUN)
    for name, values in plain.draws.items():
        np.testing.assert_array_equal(fit.draws[name], values)


def test_a_target_is_reached_and_no_further_and_survives_saving(tmp_path):
    options = RUN | {"target_ess": 400, "max_seconds": 1e6, "checkpoint": tmp_path / "run"}
    fit = jc.sample(two_groups(), **options)
    assert fit.settings["stopped_by"] == "target_ess"
    assert fit.diagnose().table["ess_bulk"].min() >= 400
    assert_like_a_plain_run(fit)
    shorter = jc.sample(two_groups(), draws=-(-2 * fit.settings["draws"] // 3), **RUN)
    assert shorter.diagnose().smallest_ess < 400
    assert jc.sample(two_groups(), **options).settings["draws"] == fit.settings["draws"]

    fit.save(tmp_path / "fit.nc")
    loaded = jc.load(tmp_path / "fit.nc")
    assert "Stopped by target_ess=400" in repr(loaded)
    longer = jc.extend(loaded, target_ess=1200, progress=False)
    assert longer.diagnose().smallest_ess >= 1200
    assert_like_a_plain_run(longer)
    assert "Stopped" not in repr(jc.extend(loaded, draws=5, progress=False))


def test_time_runs_out_before_the_target(second_per_sweep):
    with pytest.warns(jc.ConvergenceWarning, match="max_seconds=350.*short of target_ess"):
        fit = jc.sample(two_groups(), target_ess=1e5, max_seconds=350, **RUN)
    assert (fit.settings["stopped_by"], fit.settings["draws"]) == ("max_seconds", 150)
    assert_like_a_plain_run(fit)


def test_a_warmup_that_cannot_end_in_time_is_cut_and_its_checkpoint_goes_on(
    second_per_sweep, tmp_path
):
    options = RUN | {"checkpoint": tmp_path / "run"}
    with pytest.warns(jc.ConvergenceWarning, match="warm-up ended after 60 of 200"):
        fit = jc.sample(two_groups(), max_seconds=120, **options)
    assert (fit.settings["warmup"], fit.settings["draws"]) == (60, 60)
    assert jc.extend(fit, draws=5, progress=False).settings["sweeps"] == 125
    assert_like_a_plain_run(jc.sample(two_groups(), max_seconds=170, **options))


def test_no_time_at_all_gives_a_fit_that_is_not_trusted():
    fit = jc.sample(two_groups(), max_seconds=1e-9, **RUN)
    assert (fit.settings["warmup"], fit.settings["draws"]) == (0, stopping.FEWEST_DRAWS)
    assert not any(fit.diagnose().trusted.values())


@pytest.mark.parametrize("limit", ["given", "default", "memory"])
def test_a_target_out_of_reach_ends_at_a_limit(limit, monkeypatch):
    if limit == "default":
        monkeypatch.setattr(stopping, "_MOST_DRAWS", 120)
    if limit == "memory":
        size = job.bytes_per_draw(two_groups(), job.Plan())
        monkeypatch.setattr(memory, "room_for_draws", lambda: 4 * 120 * size)
    with pytest.warns(jc.ConvergenceWarning, match="limit on draws.*short of target_ess"):
        fit = jc.sample(two_groups(), target_ess=1e9, draws={"given": 120}.get(limit), **RUN)
    assert (fit.settings["stopped_by"], fit.settings["draws"]) == ("draws", 120)


@pytest.mark.parametrize("options", [{"target_ess": 0}, {"max_seconds": "1"}], ids=str)
def test_nonsense_is_refused(options):
    with pytest.raises(jc.InputError, match=f"{next(iter(options))} must be"):
        jc.sample(two_groups(), **options)
