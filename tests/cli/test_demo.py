import shlex
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import jaxclust as jc
from jaxclust import cli
from jaxclust.cli import demo
from jaxclust.partitions.overlap import adjusted_rand_index
from tests.cli.test_cli import Built, built_model


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def demo_model(monkeypatch, *arguments):
    """The model and the options that the demo would sample with."""

    def stop(model, **options):
        raise Built(model, options)

    monkeypatch.setattr(demo, "sample", stop)
    with pytest.raises(Built) as built:
        cli.main(["demo", *arguments])
    return built.value.args


@pytest.mark.parametrize("name", demo.DEMOS)
def test_the_printed_command_builds_the_same_model(name, monkeypatch, capsys):
    model, _ = demo_model(monkeypatch, name, "--out", "a folder")
    printed = capsys.readouterr()
    assert not printed.err
    command = printed.out[printed.out.index("jaxclust fit") :].replace("\\\n", "")
    again, _ = built_model(monkeypatch, *shlex.split(command)[1:])
    assert again.settings == model.settings
    assert again.ids.tolist() == demo.DEMOS[name].study().groups.index.tolist()
    np.testing.assert_equal(again.to_saved()[0], model.to_saved()[0])


def test_the_chart_is_lifelike_and_the_model_robust(monkeypatch):
    model, _ = demo_model(monkeypatch)
    assert all(model.settings[part] for part in ("robust", "rounded", "missingness"))
    chart = pd.read_csv("jaxclust-demo/chart.csv", dtype=str)["cal"]
    assert chart.dropna().str.isdigit().all()
    assert 0.05 < chart.isna().mean() < 0.3
    spreads = np.nanstd(model.study.y, axis=1)
    assert spreads.max() > 2 * spreads.min()


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", {"draws": 400}),
        ("--draws 30 --seed 2 --thin 2", {"draws": 30, "seed": 2, "thin": 2}),
        ("--target-ess 50", {"target_ess": 50}),
    ],
)
def test_sampling_flags_are_passed_on(monkeypatch, flags, expected):
    _, options = demo_model(monkeypatch, "ppmx", "-q", *flags.split())
    assert options == {"warmup": 200, "progress": False} | expected


@pytest.mark.parametrize(
    ("needed", "run", "taken"),
    [
        (400, {}, 400),
        (1000, {}, 1600),
        (10**6, {}, 6400),
        (1000, {"chains": 1}, 400),
        (1000, {"stopped_by": "interrupt"}, 400),
    ],
)
def test_draws_double_while_that_can_end_a_doubt(monkeypatch, needed, run, taken):
    def fit(draws):
        report = SimpleNamespace(trusted={"predictions": True, "clusters": draws >= needed})
        return SimpleNamespace(
            settings={"draws": draws, "chains": 4} | run, diagnose=lambda: report
        )

    def stop(fit):
        raise Built(fit.settings["draws"])

    monkeypatch.setattr(demo, "sample", lambda model, draws, **_: fit(draws))
    monkeypatch.setattr(demo, "extend", lambda old, draws, **_: fit(old.settings["draws"] + draws))
    monkeypatch.setattr(demo, "diagnosed", stop)
    with pytest.raises(Built) as built:
        cli.main(["demo", "ppmx"])
    assert built.value.args == (taken,)


def test_a_file_of_the_same_name_is_kept(tmp_path, capsys):
    (tmp_path / "chart.csv").write_text("mine")
    assert cli.main(["demo", "--out", "."]) == 2
    assert "chart.csv exists" in capsys.readouterr().err
    assert (tmp_path / "chart.csv").read_text() == "mine"


@pytest.mark.parametrize("name", demo.DEMOS)
def test_a_demo_finds_its_groups(name, tmp_path):
    assert cli.main(["demo", name, "--out", "out", "--quiet"]) == 0
    fit, groups = jc.load("out/fit.nc"), demo.DEMOS[name].study().groups
    assert all(fit.diagnose().trusted.values())
    assert adjusted_rand_index(groups.factorize()[0], fit.partition().to_numpy()) > 0.8
    assert (tmp_path / "out/report.html").exists()
