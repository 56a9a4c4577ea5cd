"""The options of a model with exactly `n_clusters` classes."""

from __future__ import annotations

from dataclasses import asdict

import numpy as np

from jaxclust.errors import InputError
from jaxclust.models import membership
from jaxclust.models.configured import Prepared
from jaxclust.models.hyperparameters import fixed_size
from jaxclust.models.rpc.sampler.state import Options
from jaxclust.models.rpc.study import settings as usual
from jaxclust.models.rpc.study.survey import Survey

# The dense mass matrix needs a derivative for each parameter, subject and class.
_MOST_JOINT_PARAMETERS, _MOST_DERIVATIVES = 500, 5 * 10**6


class Settings(usual.Settings, options=usual.RPCOptions):
    """The options with `n_clusters`, where `max_clusters` only pads the arrays."""

    max_clusters = None


def prepare(study: Survey, settings: Settings) -> Prepared:
    size, n_components = fixed_size(settings, usual.MOST_CLUSTERS)
    for name in ("concentration", "split_merge"):
        if getattr(settings, name) not in (None, 0):
            raise InputError(
                f"{name} is for a model that learns its number of clusters, and so contradicts "
                "n_clusters. Leave one of them out."
            )
    design = study.membership_design
    # Each subject informs every item, so only the item with the most levels is counted.
    each = design.shape[1] + max(map(len, study.levels)) - 1
    membership.require_rows(size, int(study.counted.sum()), each, "subject")
    n_local_components = settings.max_local_clusters
    # The concentration serves only the search for a start.
    data, priors, options, filled = usual.prepare_mixture(
        study,
        settings.replace(
            max_clusters=n_components,
            max_local_clusters=usual.FEW_LOCAL_COMPONENTS
            if n_local_components is None
            else n_local_components,
            concentration=1.0,
            split_merge=0,
        ),
    )
    return Prepared(
        data._replace(membership=design),
        priors._replace(active=1.0 * (np.arange(n_components) < size)),
        options._replace(keep_empty=True, joint_hmc=_suits_joint_hmc(study, options)),
        Settings(**asdict(filled) | {"concentration": None, "n_clusters": size}),
    )


def _suits_joint_hmc(study: Survey, options: Options) -> bool:
    """Return whether θ₀ should move with the logit, whose mass matrix must come from a mode."""
    if study.design is not None or options.n_local_components or options.start != "spread":
        return False
    size = options.n_components * len(study.items) * (max(map(len, study.levels)) - 1)
    n_derivatives = size * len(study.ids) * options.n_components
    return 0 < size <= _MOST_JOINT_PARAMETERS and n_derivatives <= _MOST_DERIVATIVES
