"""The smallest mixture of experts: straight lines with unit noise, and a logit for membership."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

from jaxclust.models import membership, multistart
from jaxclust.models.blocks import Moved
from jaxclust.models.configured import ConfiguredModel, Prepared
from jaxclust.models.results import Results
from jaxclust.numerics.dense import solve_gaussian

PRIOR_SD = 4.0


class Rows(NamedTuple):
    y: np.ndarray
    x: np.ndarray

    def to_saved(self):
        return self._asdict(), {}

    @classmethod
    def from_saved(cls, arrays, settings):
        return cls(**arrays)

    @property
    def scaling(self):
        return membership.Scaling.of(self.x[:, None], ["x"])


@dataclass(frozen=True)
class Settings:
    n_clusters: int = 2
    max_clusters: int | None = None
    common: bool = False


class State(NamedTuple):
    labels: jax.Array
    beta: jax.Array
    membership: membership.Membership


class ExpertsResults(Results):
    def posterior(self):
        beta = self.draws["beta"].copy()
        if self.model.priors["common"]:
            beta[..., 1] = beta[:, :, :1, 1]
        return xr.Dataset({"beta": (("chain", "draw", "cluster", "term"), beta)})

    def membership_draws(self):
        return self.study.scaling.log_odds(self.draws[membership.RECORDED])

    def observed(self):
        raise NotImplementedError

    predict = posterior_predictive = observed


class Experts(ConfiguredModel):
    kind = "test experts"
    blocks = ("membership", "labels")
    cluster_variables = ("beta", membership.RECORDED)
    fixed_clusters = exact_components = True
    study_type, settings_type = Rows, Settings

    def __init__(self, y, x, **options):
        self._configure(Rows(np.asarray(y, float), np.asarray(x, float)), options)

    @staticmethod
    def prepare(study, settings):
        data = {"y": study.y, "design": study.scaling.design(study.x[:, None])}
        priors = {"n_clusters": np.int32(settings.n_clusters), "common": np.bool_(settings.common)}
        return Prepared(data, priors, settings.max_clusters or settings.n_clusters, settings)

    ids = property(lambda self: pd.RangeIndex(len(self.data["y"])))
    n_slots = property(lambda self: int(self.priors["n_clusters"]))

    def with_common_slopes(self):
        return None if self.priors["common"] else self.replace(common=True)

    @property
    def items(self):
        weights = jnp.ones_like(self.data["y"])
        return membership.Items(self.data["design"], weights, self.priors["n_clusters"])

    def lines(self, beta):
        return beta.at[:, 1].set(jnp.where(self.priors["common"], beta[0, 1], beta[:, 1]))

    def log_densities(self, beta):
        return -0.5 * (self.data["y"] - self.lines(beta) @ self.data["design"].T) ** 2

    def joined(self, beta):
        return membership.Joined(
            self.log_densities, beta, lambda beta: -0.5 * jnp.sum((beta / PRIOR_SD) ** 2)
        )

    def initial_state(self, key):
        y, design = self.data["y"], self.data["design"]

        def improve(_, weights):
            precision = jnp.einsum("ki,ia,ib->kab", weights, design, design)
            beta = solve_gaussian(precision + jnp.eye(2) / PRIOR_SD**2, weights * y @ design)
            return beta, self.log_densities(beta)

        features = jnp.column_stack([(y - y.mean()) / y.std(), design[:, 1]])
        beta = jnp.zeros((self.options, 2))
        best = multistart.search(key, self.items, self.options, features, improve, beta)
        gate = membership.start(best.gamma, self.items, self.joined(best.parameters))
        return State(best.responsibilities.argmax(axis=0).astype(jnp.int32), best.parameters, gate)

    def sweep(self, run):
        def update_membership(key, model, state):
            joined = model.joined(state.beta)
            gate, beta, rate = membership.update(
                key, state.membership, model.items, joined, run.phase
            )
            return Moved(State(state.labels, beta, gate), rate)

        def update_labels(key, model, state):
            densities = model.log_densities(state.beta)
            labels = membership.draw_labels(key, state.membership, model.items, densities)
            return state._replace(labels=labels)

        run("membership", update_membership)
        run("labels", update_labels)

    def log_joint(self, state):
        raise NotImplementedError

    def record(self, state):
        kept = membership.record(state.membership, self.items, self.log_densities(state.beta))
        return kept | {"labels": state.labels.astype(jnp.int8), "beta": self.lines(state.beta)}

    def results(self, draws, partition):
        return ExpertsResults(self, draws, partition)


def planted(slopes=(0.0, 0.0), intercepts=(0.0, 5.0), log_odds=1.0, n=400, seed=0, **options):
    """The second group's log odds are −0.7 + `log_odds` × x. Returns the model and the groups."""
    rng = np.random.default_rng(seed)
    x = rng.normal(0, 1.5, n)
    groups = (rng.logistic(size=n) < log_odds * x - 0.7).astype(int)
    y = np.take(intercepts, groups) + np.take(slopes, groups) * x + rng.normal(size=n)
    return Experts(y, x, **options), groups
