"""How a subpopulation's deviating answers are modelled: one module for each `local_clusters`."""

from __future__ import annotations

from typing import Any, Protocol

from jax import Array

from jaxclust.models.blocks import Moved
from jaxclust.models.rpc.sampler.local import by_item, by_subject
from jaxclust.models.rpc.sampler.state import Local, Options, RPCModel, State


class LocalModel(Protocol):
    """The updates in which the local models differ. All but `update_indicators` sum G out."""

    def update_labels(self, key: Array, model: RPCModel, state: State) -> State: ...

    def update_jointly(self, key: Array, model: RPCModel, state: State) -> Moved:
        """Move ν and the profiles together, in directions that the data identify weakly."""

    def walk_nu(self, key: Array, model: RPCModel, state: State) -> Moved: ...

    def update_indicators(self, key: Array, model: RPCModel, state: State) -> State: ...

    def start(self, key: Array, model: RPCModel, local: Local) -> Local:
        """Expand a start that has one local cluster to all local components."""

    def log_densities(self, model: RPCModel, state: State) -> Array:
        """Return each subject's log density in each global cluster, with G and L summed out."""

    def log_likelihood(self, model: RPCModel, state: State) -> Array:
        """Return the log density of the answers and any local labels, given the global labels."""


def local_model(options: Options) -> LocalModel:
    chosen: Any = by_subject if options.by_subject else by_item
    return chosen
