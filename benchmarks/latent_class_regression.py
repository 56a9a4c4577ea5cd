"""Latent class regression beside poLCA: `python -m benchmarks.latent_class_regression`.

The data are poLCA's `election`: twelve ratings of two candidates, with party identification as the
covariate of membership, in the rows that are complete.
"""

from __future__ import annotations

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

import jaxclust as jc
from benchmarks.common import match, quiet_sample

INSTALL = "conda install -c conda-forge r-base r-polca"
POLCA = """
suppressMessages(library(poLCA))
data(election)
frame <- na.omit(election[, c(names(election)[1:12], "PARTY")])
set.seed(1)
formula <- as.formula(paste0("cbind(", paste(names(frame)[1:12], collapse = ","), ") ~ PARTY"))
seconds <- system.time(fit <- poLCA(formula, frame, nclass = 3, nrep = 10, verbose = FALSE))[[3]]
write.csv(cbind(frame, class = fit$predclass - 1), "election.csv", row.names = FALSE)
write.csv(data.frame(share = fit$P, seconds = seconds,
                     intercept = c(0, fit$coeff[1, ]), intercept_se = c(0, fit$coeff.se[1, ]),
                     PARTY = c(0, fit$coeff[2, ]), PARTY_se = c(0, fit$coeff.se[2, ])),
          "classes.csv", row.names = FALSE)
"""


def run_polca() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The data with poLCA's classes, and its estimates for each class."""
    if (rscript := shutil.which("Rscript")) is None:
        sys.exit(f"This needs Rscript on the path, with the package poLCA: {INSTALL}")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "fit.R").write_text(POLCA)
        done = subprocess.run([rscript, "fit.R"], cwd=folder, capture_output=True, text=True)
        if done.returncode:
            sys.exit(f"R failed. If it lacks poLCA: {INSTALL}\n{done.stderr}")
        return pd.read_csv(folder / "election.csv"), pd.read_csv(folder / "classes.csv")


def main() -> None:
    frame, theirs = run_polca()
    began = time.perf_counter()
    model = jc.RPC.from_frame(
        frame, items=list(frame.columns[:12]), n_clusters=3, membership_covariates=["PARTY"]
    )
    fit = quiet_sample(model)
    seconds, diagnosis = time.perf_counter() - began, fit.diagnose()
    ours, agreement = match(frame["class"], fit.partition())
    shares = fit.summary("pi")["mean"].to_numpy()[[ours[k] for k in theirs.index]]
    table = pd.DataFrame({"poLCA": theirs["share"], "jaxclust": shares}).rename_axis("share")
    print(f"{len(frame):,} rows; {agreement:.1%} get the same class; trusted: {diagnosis.trusted}")
    print(table.round(3), end="\n\n")

    effects, rows = fit.membership_effects(reference=int(ours[0])), {}
    for k in theirs.index[1:]:
        for term in ("intercept", "PARTY"):
            own, (value, error) = effects.loc[(ours[k], term)], theirs.loc[k, [term, f"{term}_se"]]
            rows[k, term] = value, error, own["mean"], own["sd"], (own["mean"] - value) / error
    odds = pd.DataFrame(rows, ["poLCA", "se", "jaxclust", "sd", "difference in se"]).T
    print(odds.rename_axis(["against class 0", "log odds"]).round(3), end="\n\n")
    print(f"Largest difference in a share: {(shares - theirs['share']).abs().max():.3f}")
    print(f"Largest difference in log odds: {odds['difference in se'].abs().max():.2f} se")
    print(f"Smallest ESS: {diagnosis.smallest_ess:.0f}")
    print(f"Seconds: poLCA {theirs['seconds'][0]:.1f}; jaxclust {seconds:.1f} with compilation")


if __name__ == "__main__":
    main()
