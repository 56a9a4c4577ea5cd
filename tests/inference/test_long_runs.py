import re
import signal

import numpy as np
import pytest

import jaxclust as jc
from jaxclust.inference import checkpoint, memory, run
from tests.inference.mixture import Mixture, two_groups

OPTIONS = {"chains": 3, "warmup": 30, "draws": 40, "thin": 2, "seed": 5, "progress": False}


def sample(model=None, **options):
    return jc.sample(model or two_groups(), **OPTIONS | options)


def assert_same(one, other):
    for part in ("draws", "stats", "final_state"):
        assert getattr(one, part).keys() == getattr(other, part).keys()
        for name, values in getattr(one, part).items():
            np.testing.assert_array_equal(values, getattr(other, part)[name], err_msg=name)


class Killed(BaseException):
    """Unlike Ctrl-C, this gives the run no chance to save."""


def stop_at(monkeypatch, sweep, how):
    """Run one sweep in each chunk, save after each, and call `how` once `sweep` is reached."""
    advance = run.Run._advance

    def stopping(self, stop):
        if self.iteration == sweep:
            how()
        advance(self, self.iteration + 1)

    monkeypatch.setattr(run.Run, "_advance", stopping)
    monkeypatch.setattr(checkpoint, "_INTERVAL_FACTOR", 0)


def kill():
    raise Killed


def press_ctrl_c():
    # A process that was started in the background ignores the signal.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        signal.raise_signal(signal.SIGINT)
    finally:
        signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize("sweep", [0, 7, 30, 45])
def test_a_killed_run_resumes_to_the_same_draws(tmp_path, monkeypatch, sweep):
    path = tmp_path / "run.nc"
    with monkeypatch.context() as patch, pytest.raises(Killed):
        stop_at(patch, sweep, kill)
        sample(checkpoint=path)
    starts, advance = [], run.Run._advance
    monkeypatch.setattr(
        run.Run, "_advance", lambda self, stop: starts.append(self.iteration) or advance(self, stop)
    )
    resumed = sample(checkpoint=path)
    assert starts[0] == sweep
    assert_same(resumed, sample())


def test_a_finished_checkpoint_serves_again_and_can_go_on(tmp_path):
    path = tmp_path / "run.nc"
    assert_same(sample(checkpoint=path), sample(checkpoint=path))
    assert_same(sample(checkpoint=path, draws=55), sample(draws=55))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Mixture(np.arange(60.0)), {}, "other data"),
        (two_groups(scale=3.0), {}, "scale was 10.0, and is now 3.0"),
        (None, {"seed": 6}, "seed was 5, and is now 6"),
        (None, {"draws": 10}, "past draws=10"),
    ],
)
def test_a_checkpoint_of_another_run_is_refused_and_kept(tmp_path, model, options, message):
    path = tmp_path / "run.nc"
    sample(checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(jc.InputError, match=f"run.nc.*{message}"):
        sample(model, checkpoint=path, **options)
    assert path.read_bytes() == before


def test_a_damaged_checkpoint_is_refused(tmp_path):
    path = tmp_path / "run.nc"
    sample(checkpoint=path)
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(jc.InputError, match="run.nc is damaged"):
        sample(checkpoint=path)


def test_ctrl_c_keeps_the_draws_and_the_fit_can_be_extended(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.warns(jc.ConvergenceWarning) as caught:
        stop_at(patch, 51, press_ctrl_c)
        partial = sample()
    assert any("Interrupted after 10 of 40" in str(warning.message) for warning in caught)
    partial.save(tmp_path / "fit.nc")
    assert_same(jc.extend(jc.load(tmp_path / "fit.nc"), draws=30, progress=False), sample())


def test_ctrl_c_in_warm_up_has_no_draws_to_keep(monkeypatch):
    stop_at(monkeypatch, 9, press_ctrl_c)
    with pytest.raises(KeyboardInterrupt):
        sample()


def test_draws_that_would_not_fit_are_refused_with_a_thinning_that_does(monkeypatch):
    monkeypatch.setattr(memory, "host_memory", lambda: 500_000)
    with pytest.raises(jc.InputError, match="GB") as refusal:
        sample(draws=1000)
    thin, draws = map(int, re.search(r"thin=(\d+) with draws=(\d+)", str(refusal.value)).groups())
    assert 2000 - thin < thin * draws <= 2000
    assert sample(thin=thin, draws=draws).draws["means"].shape[1] == draws
