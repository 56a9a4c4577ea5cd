"""The R examples of the docs, run by the Rscript on the path."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from jaxclust.models.ppmx.regression import demo as trial
from jaxclust.models.rpc import demo as survey
from tests.test_docs import ROOT

pytestmark = pytest.mark.skipif(not shutil.which("Rscript"), reason="Rscript is not on the path")
FENCE = re.compile(r"^(<!-- not run -->\n)?```r\n(.*?)^```", re.MULTILINE | re.DOTALL)


def run(page, folder, *, packages, before="", after=""):
    lacking = f"quit(status = !all(sapply({packages}, requireNamespace, quietly = TRUE)))"
    if subprocess.run(["Rscript", "-e", lacking], check=False).returncode:
        pytest.skip(f"R lacks one of {packages}")
    blocks = FENCE.findall((ROOT / "docs" / page).read_text(encoding="utf-8"))
    sources = [source for skipped, source in blocks if not skipped]
    (folder / "page.R").write_text("\n".join([before, *sources, after]), encoding="utf-8")
    env = os.environ | {"RETICULATE_PYTHON": sys.executable, "PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        ["Rscript", "page.R"], cwd=folder, env=env, capture_output=True, text=True, check=False
    )
    print(done.stdout, done.stderr)
    assert done.returncode == 0, done.stderr


def test_the_page_for_r_users_gives_data_frames_that_agree_with_lm(tmp_path):
    checks = """
    stopifnot(is.data.frame(effects), identical(effects$term, c("Temp", "Wind", "Solar.R")))
    stopifnot(effects$lower[1] > 0, effects$upper[2] < 0, is.logical(trusted))
    stopifnot(nrow(clusters) == 116, is.numeric(clusters$cluster))
    stopifnot(table1$all[table1$statistic == "missing, n"] == sum(is.na(air$Solar.R)))
    stopifnot(identical(tail(table1$statistic, 5), paste0(month.abb[5:9], ", n (%)")))
    line <- exp(predict(lm(log(Ozone) ~ Temp + Wind, air), new))
    stopifnot(predictions$lower < line, line < predictions$upper, diff(predictions$mean) > 0)

    kinds <- data.frame(
      i = c(1L, NA), l = c(TRUE, NA), s = c("a", NA), f = factor(c("b", NA)),
      d = as.Date(c("2020-01-31", NA))
    )
    stopifnot(all(unlist(py_to_r(to_python(kinds)$isna()$sum()$tolist())) == 1))
    """
    run("r.md", tmp_path, packages='"reticulate"', after=checks)
    assert {"effects.pdf", "report.html", "fit.nc"} <= {path.name for path in tmp_path.iterdir()}


def test_the_calls_of_other_r_packages_run(tmp_path):
    trial.study().frame.to_csv(tmp_path / "patients.csv", index=False)
    survey.study().frame.to_csv(tmp_path / "diet.csv", index=False)
    data = """
    set.seed(1)
    patients <- read.csv("patients.csv")
    diet <- read.csv("diet.csv", stringsAsFactors = TRUE, na.strings = "")
    """
    checks = "stopifnot(mixture@k0 == 3, ncol(classes$posterior) == 3, nrow(classes$coeff) > 1)"
    run("coming-from.md", tmp_path, packages='c("flexmix", "poLCA")', before=data, after=checks)
