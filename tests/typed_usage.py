"""What a type checker must infer, and what it must refuse. test_types.py has mypy read this."""

from typing import assert_type

import jaxclust as jc
from jaxclust.models.bareb.report.plots import BAREBPlots
from jaxclust.models.rpc.sampler.state import Priors, State


def fits(bareb: jc.BAREB, ppmx: jc.PPMx, gaps: jc.GapTimes, rpc: jc.RPC) -> None:
    assert_type(jc.sample(bareb), jc.BAREBFit)
    assert_type(jc.sample(bareb).plot, BAREBPlots)
    assert_type(jc.sample_many([ppmx]), list[jc.PPMxFit])
    assert_type(jc.extend(jc.sample(gaps)), jc.GapTimesFit)
    assert_type(jc.sweep(rpc.replace(local=False), max_clusters=[2, 3]).best, jc.RPCFit)
    assert_type(jc.RPCFit.load("fit.nc"), jc.RPCFit)


def parts(rpc: jc.RPC, state: State) -> None:
    assert_type(rpc.priors, Priors)
    assert_type(rpc.algorithm().init(state), State)


def mistakes(fit: jc.BAREBFit) -> None:
    fit.survival()  # type: ignore[attr-defined]
    fit.plot.patterns()  # type: ignore[attr-defined]
    fit.site_partition(loss="binder")  # type: ignore[arg-type]
    fit.predict(horizon=3)  # type: ignore[call-arg]
    jc.RPC([[1]], local_clusters="items")  # type: ignore[arg-type]
    jc.BAREB([[1]], n_cluster=2)  # type: ignore[call-arg]
