"""A mixture of unit normals: the smallest model that exercises the sampler."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

from jaxclust.models.blocks import Moved
from jaxclust.models.configured import ConfiguredModel, Prepared
from jaxclust.models.results import Results
from jaxclust.numerics import random
from jaxclust.numerics.metropolis import adaptive_step, initial_tuning


class Values(NamedTuple):
    y: np.ndarray

    def to_saved(self):
        return {"y": self.y}, {}

    @classmethod
    def from_saved(cls, arrays, settings):
        return cls(arrays["y"])


@dataclass(frozen=True)
class Settings:
    n_clusters: int = 2
    max_clusters: int | None = None
    scale: float = 10.0
    breaks_at: int = -1


class State(NamedTuple):
    labels: jax.Array
    means: jax.Array
    tuning: object


class Padded(NamedTuple):
    y: np.ndarray
    mask: np.ndarray


def values(model):
    """The responses, and 1 for each that counts."""
    return model.data if isinstance(model.data, Padded) else (model.data, 1)


def log_terms(model, means):
    used = jnp.arange(model.options) < model.priors["n_clusters"]
    terms = jax.scipy.stats.norm.logpdf(values(model)[0][:, None], means) - jnp.log(used.sum())
    return jnp.where(used, terms, -jnp.inf)


def update_labels(key, model, state):
    return state._replace(labels=random.categorical(key, log_terms(model, state.means)))


def update_means(key, model, state, *, adapting, broken):
    def log_density(means):
        return model.log_joint(state._replace(means=means))

    means, tuning, rate = adaptive_step(
        key, state.means, log_density, state.tuning, adapting=adapting, jump=True
    )
    return Moved(State(state.labels, jnp.where(broken, jnp.nan, means), tuning), rate)


class MixtureResults(Results):
    def posterior(self):
        means = self.draws["means"][:, :, : self.partition.max() + 1]
        return xr.Dataset({"means": (("chain", "draw", "cluster"), means)})

    def observed(self):
        return xr.Dataset({"y": ("item", self.model.data)})

    def held_out_scores(self, held_out):
        terms = stats.norm.logpdf(held_out.data, self.draws["means"].reshape(-1, 1))
        return special.logsumexp(terms, axis=0) - np.log(len(terms))

    def predict(self, new=None):
        raise NotImplementedError

    posterior_predictive = predict


class Mixture(ConfiguredModel):
    kind = "test mixture"
    blocks = ("labels", "means")
    cluster_variables = ("means",)
    fixed_clusters = True
    study_type, settings_type = Values, Settings

    def __init__(self, y, **options):
        self._configure(Values(np.array(y, float)), options)

    @staticmethod
    def prepare(study, settings):
        priors = {
            "n_clusters": np.int32(settings.n_clusters),
            "scale": np.float64(settings.scale),
            "breaks_at": np.int32(settings.breaks_at),
        }
        return Prepared(study.y, priors, settings.max_clusters or settings.n_clusters, settings)

    ids = property(lambda self: pd.RangeIndex(len(self.study.y)))
    n_slots = property(lambda self: int(self.priors["n_clusters"]))

    def subset(self, positions):
        return Mixture(self.data[positions], **self.source.given)

    def padded(self, n_items):
        data = Padded(np.resize(self.data, n_items), np.arange(n_items) < len(self.data))
        return self.assemble(data, self.priors, self.options, self.source)

    def initial_state(self, key):
        y = values(self)[0]
        levels = (jnp.arange(self.options) + 0.5) / self.priors["n_clusters"]
        means = jnp.quantile(y, jnp.minimum(levels, 1))
        means += 0.1 * random.normal(key, means.shape)
        return State(jnp.zeros(len(y), jnp.int32), means, initial_tuning(means, 0.2))

    def sweep(self, run):
        broken = run.phase is not None and run.phase.iteration == self.priors["breaks_at"]
        run("labels", update_labels)
        run("means", update_means, adapting=run.adapting, broken=broken)

    def log_joint(self, state):
        fit = jnp.take_along_axis(log_terms(self, state.means), state.labels[:, None], 1)[:, 0]
        return jnp.sum(fit * values(self)[1]) - 0.5 * jnp.sum(
            (state.means / self.priors["scale"]) ** 2
        )

    def record(self, state):
        return {
            "labels": state.labels.astype(jnp.int8),
            "log_likelihood": values(self)[1]
            * jax.nn.logsumexp(log_terms(self, state.means), axis=1),
            "means": state.means,
            "step_size": state.tuning.step_size,
        }

    def results(self, draws, partition):
        return MixtureResults(self, draws, partition)


def two_groups(**options):
    noise = np.random.default_rng(0).normal(size=60)
    return Mixture(np.repeat([-5.0, 5.0], [40, 20]) + noise, **options)
