import io
import sys

import numpy as np
import pandas as pd
import pytest

import jaxclust as jc
from jaxclust import cli
from jaxclust.cli import commands
from jaxclust.cli.shared import label_table, write_results
from jaxclust.data.spreadsheet import to_csv
from jaxclust.models.bareb.study import mouth
from tests.report import fits

SHORT = ["--chains", "2", "--warmup", "40", "--draws", "30"]
REGRESSION = ["--response", "y", "--covariates", "x1,x2,x3,x4", "--id", "code"]


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = jc.PPMx.simulate().frame
    frame["code"] = ["=1+1", *(f"{number:04}" for number in range(1, len(frame)))]
    frame.to_csv("births.csv", index=False, sep=";", decimal=",")


class Built(Exception):
    pass


def built_model(monkeypatch, *arguments):
    """The model and the options that a command would sample with."""

    def stop(model, **options):
        raise Built(model, options)

    monkeypatch.setattr(commands, "sample", stop)
    monkeypatch.setattr(commands, "sweep", stop)
    with pytest.raises(Built) as built:
        cli.main(arguments)
    return built.value.args


def test_from_a_file_to_a_report_and_predictions(tmp_path, capsys):
    assert (
        cli.main(["fit", "ppmx", "births.csv", *REGRESSION, *SHORT, "--set", "lam=[0.3,0.5]"]) == 0
    )
    printed = capsys.readouterr()
    assert "Chosen: lam=" in printed.out
    assert "70/70" in printed.err
    fit, labels = (
        jc.load("births-fit/fit.nc"),
        pd.read_csv("births-fit/labels.csv", dtype={"code": str}),
    )
    assert labels["code"].tolist()[:2] == ["'=1+1", "0001"]
    assert labels["cluster"].tolist() == fit.partition().tolist()
    assert pd.read_csv("births-fit/sweep.csv")["lam"].tolist() == [0.3, 0.5]
    assert pd.read_csv("births-fit/table1.csv")["all"][0] == f"{len(labels)} (100.0%)"
    assert "PPMx" in (tmp_path / "births-fit/report.html").read_text()

    assert cli.main(["predict", "births-fit/fit.nc", "births.csv", "--set", "draws=20"]) == 0
    means = pd.read_csv(io.StringIO(capsys.readouterr().out))["mean"]
    np.testing.assert_allclose(means, fit.predict(jc.read_table("births.csv"), draws=20)["mean"])
    assert cli.main(["report", "births-fit/fit.nc"]) == 0
    assert (tmp_path / "births-fit/fit.html").exists()
    assert cli.main(["report", "births-fit/fit.nc", "-o", "births-fit/fit.nc", "--force"]) == 2


def test_the_labels_give_no_probability_of_a_pool_and_mark_rows_that_do_not_count():
    table = label_table(fits.pooled_fit())
    assert table["pool"].tolist() == table["probability"].isna().tolist() == [1] * 40 + [0] * 20
    assert table["probability_0"].isna().all() and table["probability_1"].sum() == 20
    assert label_table(fits.masked_fit())["counted"].sum() == 40


def test_effects_and_table_1_are_written_as_text_and_no_stale_table_stays(tmp_path, monkeypatch):
    monkeypatch.setattr(jc.Fit, "report", lambda *_, **__: None)
    fit = fits.effects_fit()
    frame = pd.DataFrame({"=kind": ["@a"] * 30 + ["b"] * 20}, fit.model.ids)
    write_results(fit, tmp_path, frame)
    effects = pd.read_csv("effects.csv", index_col="term")
    np.testing.assert_allclose(effects.iloc[:, :7], fit.effects())
    assert effects["trusted"].all() and set(effects["measure"]) == {"differences in mean y"}
    odds = pd.read_csv("membership-effects.csv")["odds_ratio"]
    np.testing.assert_allclose(odds, fit.membership_effects()["odds_ratio"])
    lines = (tmp_path / "table1.csv").read_text().splitlines()
    assert lines[0] == "variable,statistic,cluster 0,cluster 1,all"
    assert lines[2] == """'=kind,"'@a, n (%)",30 (100.0%),0 (0.0%),30 (60.0%)"""

    fit = fits.pooled_fit()
    write_results(fit, tmp_path, pd.DataFrame(index=fit.model.ids))
    assert "cluster 0 (pool)" in pd.read_csv("table1.csv")
    assert not list(tmp_path.glob("*effects.csv"))


@pytest.fixture
def sampled(monkeypatch):
    """A command line whose fit, of hand-made draws, has a Greek letter in its names and its ids."""
    frame = fits.people().rename(columns={fits.MATH: "ΔBMI"}).assign(y=np.cos(np.arange(20)))
    frame.assign(id=[f"Ω{i}" for i in range(20)]).to_csv("trial.csv", index=False)
    values = {"beta": np.ones((3, 2)), "sigma2": np.ones(3), "log_u": 1.0}
    monkeypatch.setattr(commands, "sample", lambda m, **_: fits.fit_of(m, fits.GROUPS, **values))
    monkeypatch.setattr(jc.Fit, "report", lambda _, path, **__: path.touch())
    model = "--covariates ΔBMI --set similarity=C --set max_clusters=3"
    return f"fit ppmx trial.csv --response y --id id {model}".split()


def test_any_encoding_can_be_printed_in_and_predictions_keep_their_ids(sampled, monkeypatch):
    monkeypatch.setattr(sys, "stdout", out := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert cli.main(sampled) == 0
    out.flush()
    assert rb"\u0394BMI" in out.buffer.getvalue()
    monkeypatch.setattr(sys, "stdout", out := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert cli.main(["predict", "trial-fit/fit.nc", "trial.csv"]) == 0
    assert pd.read_csv(io.BytesIO(out.buffer.getvalue()))["id"][0] == "Ω0"


def test_every_file_is_written_though_printing_fails(sampled, monkeypatch, tmp_path):
    class Full(io.StringIO):
        def write(self, text):
            raise OSError("No space left on device")

    monkeypatch.setattr(sys, "stdout", Full())
    assert cli.main(sampled) == 1
    written = {path.name for path in (tmp_path / "trial-fit").iterdir()}
    assert written == {"fit.nc", "labels.csv", "table1.csv", "effects.csv", "report.html"}


def test_nothing_is_overwritten_unasked(tmp_path, monkeypatch, capsys):
    (tmp_path / "births-fit").mkdir()
    (tmp_path / "births-fit/labels.csv").write_text("mine")
    assert cli.main(["fit", "ppmx", "births.csv", *REGRESSION]) == 2
    assert "labels.csv exists" in capsys.readouterr().err
    assert (tmp_path / "births-fit/labels.csv").read_text() == "mine"
    assert built_model(monkeypatch, "fit", "ppmx", "births.csv", *REGRESSION, "--force")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit ppmx nowhere.csv --response y", "nowhere.csv"),
        ("fit ppmx births.csv --response y --covariates x11", "Did you mean 'x1'"),
        ("fit ppmx births.csv --response y --set kapa=1", "Did you mean 'kappa'"),
        ("fit ppmx births.csv --response y --read shet=1", "Did you mean 'sheet'"),
        ("fit ppmx births.csv --response y --chains 0", "chains must be"),
        ("fit bareb births.csv --clusters 2 --patient code", "--tooth, --site, --response"),
        ("fit ppmx births.csv --response y --criterion cv", "choosing among models"),
        ("fit ppmx births.csv --response y --set kappa=[1,2] --folds 3", "folds is for"),
        ("fit ppmx births.csv --response y --target-ess 0", "target_ess must be"),
        ("fit ppmx births.csv --response y --describe x1,x22", "Did you mean 'x2'"),
        ("report births.csv", "not a fit"),
    ],
)
def test_errors_have_a_message_and_no_traceback(capsys, arguments, message):
    assert cli.main(arguments.split()) == 2
    printed = capsys.readouterr()
    assert message in printed.err
    assert "Traceback" not in printed.err
    assert not printed.out


def test_a_range_of_clusters_runs_the_sweep(monkeypatch):
    sites = mouth.site_table().reset_index(drop=True)
    frame = pd.concat(sites.assign(id=i, cal=np.arange(168) * i % 5) for i in range(1, 5))
    frame.to_csv("teeth.csv", index=False)
    columns = "--patient id --tooth tooth --site side,surface --response cal --clusters 2-4"
    arguments = ["fit", "bareb", "teeth.csv", *columns.split(), "--set", "rho_prior=(0.8,1)"]
    model, options = built_model(monkeypatch, *arguments)
    assert options["n_clusters"] == range(2, 5) and "criterion" not in options
    assert model.settings["rho_prior"] == [0.8, 1]


@pytest.mark.parametrize(("flags", "criterion"), [([], "loo"), (["--criterion", "cv"], "cv")])
def test_a_range_of_classes_is_chosen_by_loo_unless_told(monkeypatch, flags, criterion):
    frame = jc.RPC.simulate(n_subjects=200, n_items=6).frame
    frame.to_csv("diet.csv", index=False)
    _, options = built_model(monkeypatch, "fit", "rpc", "diet.csv", "--classes", "1-4", *flags)
    assert (options["n_clusters"], options["criterion"]) == (range(1, 5), criterion)


def test_items_by_run_or_by_default(monkeypatch):
    jc.RPC.simulate(n_subjects=200, n_items=6).frame.to_csv("diet.csv", index=False)
    start = "fit", "rpc", "diet.csv", "--subpopulation", "subpopulation"
    chosen, _ = built_model(monkeypatch, *start, "--items", "item2..item4,item6")
    assert chosen.study.items.tolist() == ["item2", "item3", "item4", "item6"]
    assert len(built_model(monkeypatch, *start)[0].study.items) == 6


def test_gap_times_builds_its_model(monkeypatch):
    jc.GapTimes.simulate(n_subjects=30).frame.to_csv("stays.csv", index=False)
    columns = "--subject id --gap gap --event event --time-varying dose --set similarity=none"
    model, _ = built_model(monkeypatch, "fit", "gap-times", "stays.csv", *columns.split())
    assert (len(model.ids), model.study.w_names, model.settings["similarity"]) == (
        30,
        ("dose",),
        None,
    )


def test_text_stays_text_in_a_spreadsheet():
    index = pd.Index(["@a", "-3", " =b"], name="+id")
    table = pd.DataFrame({"=x": [-1.5, 2, 3], "kind": pd.Categorical(["-a", "b", "b"])}, index)
    assert to_csv(table).splitlines() == ["'+id,'=x,kind", "'@a,-1.5,'-a", "-3,2.0,b", "' =b,3.0,b"]


def test_flags_for_choosing_and_stopping_are_passed_on_and_others_keep_defaults(monkeypatch):
    flags = "--set kappa=[1,2] --criterion cv --folds 3 --target-ess 200 --max-seconds 9.5"
    _, options = built_model(monkeypatch, "fit", "ppmx", "births.csv", *REGRESSION, *flags.split())
    expected = {"criterion": "cv", "folds": 3, "target_ess": 200, "max_seconds": 9.5}
    assert options == expected | {"kappa": [1, 2], "progress": True}


@pytest.mark.parametrize(("flags", "expected"), [([], None), (["--robust"], True)])
def test_robust_reaches_the_model(monkeypatch, flags, expected):
    monkeypatch.setattr(jc.BAREB, "from_nhanes", lambda frame, **options: options)
    arguments = "fit", "bareb", "births.csv", "--nhanes", "--clusters", "2", *flags
    assert built_model(monkeypatch, *arguments)[0].get("robust") is expected
