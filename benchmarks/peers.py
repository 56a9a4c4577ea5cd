"""The same models in other libraries: `python -m benchmarks.peers subgroups`."""

from __future__ import annotations

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxclust as jc
from benchmarks.common import run_named, smallest_ess
from benchmarks.subgroups import cached_sweep, first_sweep, subgroups, trial
from jaxclust.partitions.overlap import adjusted_rand_index


def _sampling_seconds(fit: jc.Fit) -> float:
    return fit.settings["seconds"] - fit.settings["compile_seconds"]


def against_numpyro() -> str:
    """RPC with three global clusters and one local one, which NUTS can fit with labels summed out.

    NUTS gets the likelihood as matrix products, starts at the truth, and is not charged for
    compiling.
    """
    import numpyro
    import numpyro.distributions as dist
    from numpyro.infer import MCMC, NUTS, init_to_value

    truth = jc.RPC.simulate(n_subjects=800, n_items=20)
    model = jc.RPC.from_frame(
        truth.frame,
        items=truth.items,
        subpopulation="subpopulation",
        max_clusters=3,
        max_local_clusters=1,
    )
    (fit,) = jc.sample_many([model], chains=1, warmup=200, draws=4000, progress=False)
    ours = smallest_ess(fit.draws["nu"][0].reshape(4000, -1)) / _sampling_seconds(fit)
    answers, groups = model.study.answers, model.study.subpopulation
    parts = [np.eye(4)[answers[groups == g]].reshape(-1, 80) for g in range(groups.max() + 1)]

    def density() -> None:
        pi = numpyro.sample("pi", dist.Dirichlet(jnp.full(3, 1 / 3)))
        theta = numpyro.sample("theta", dist.Dirichlet(jnp.ones((3, 20, 4))).to_event(2))
        local = numpyro.sample("local", dist.Dirichlet(jnp.ones((len(parts), 20, 4))).to_event(2))
        beta = numpyro.sample("beta", dist.Gamma(jnp.ones(len(parts)), 1).to_event(1))
        nu = numpyro.sample("nu", dist.Beta(jnp.ones(20), beta[:, None]).to_event(2))
        for g, rows in enumerate(parts):
            table = jnp.log(nu[g, :, None] * theta + (1 - nu[g, :, None]) * local[g]).reshape(3, -1)
            numpyro.factor(f"y{g}", jax.nn.logsumexp(rows @ table.T + jnp.log(pi), axis=1).sum())

    start = {"pi": truth.pi, "theta": truth.theta_global, "local": truth.theta_local}
    with jax.enable_x64(True):
        kernel = NUTS(density, init_strategy=init_to_value(values=start | {"nu": truth.nu}))
        nuts = MCMC(kernel, num_warmup=200, num_samples=400, progress_bar=False)
        nuts.warmup(jax.random.key(0))
        nuts.run(jax.random.key(1))
        jax.block_until_ready(nuts.get_samples())
        began = time.perf_counter()
        nuts.run(jax.random.key(2))
        draws = np.asarray(nuts.get_samples()["nu"]).reshape(400, -1)
    theirs = smallest_ess(draws) / (time.perf_counter() - began)
    return f"RPC at K = 3, least ESS/s of nu: jaxclust {ours:.3g}, NumPyro's NUTS {theirs:.3g}"


def against_stepmix() -> str:
    """A latent class model. EM gives one point estimate, and is told the number of classes."""
    from stepmix import StepMix

    truth = jc.RPC.simulate(n_subjects=1800, n_subpopulations=1)
    model = jc.RPC.from_frame(truth.frame, items=truth.items, max_clusters=3)
    (fit,) = jc.sample_many([model], chains=1, warmup=100, draws=400, progress=False)
    began = time.perf_counter()
    peer: Any = StepMix(3, measurement="categorical", n_init=3, random_state=0, progress_bar=0)
    labels = peer.fit(model.study.answers).predict(model.study.answers)
    return (
        f"Three latent classes: jaxclust's 500 sweeps {_sampling_seconds(fit):.2f} s after "
        f"compiling, StepMix's 3 EM starts {time.perf_counter() - began:.2f} s; their "
        f"adjusted Rand index is {adjusted_rand_index(labels, fit.partition()):.3f}"
    )


if __name__ == "__main__":
    run_named({study.__name__: study for study in (subgroups, trial, first_sweep, cached_sweep)})
