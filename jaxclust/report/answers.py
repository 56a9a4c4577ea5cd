"""A fit's tables of effects, with warnings suppressed, for callers that print those themselves."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import pandas as pd

from jaxclust.errors import ConvergenceWarning, InputError
from jaxclust.posterior.draws import Posterior


def quietly(compute: Callable[..., pd.DataFrame], **options: Any) -> pd.DataFrame:
    """Call `compute` without raising its convergence warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return compute(**options)


def effects(fit: Posterior) -> pd.DataFrame | None:
    """`fit.effects()`; None if the fit has no response or no covariates."""
    if fit._leading_effects is None:
        return None
    table, left_out = fit._leading_effects
    return quietly(fit.effects) if left_out else table


def membership_effects(fit: Posterior) -> pd.DataFrame | None:
    """`fit.membership_effects()`; None if the fit has no membership model, or one cluster."""
    if fit.results.membership_draws() is None or len(fit.results.sizes) == 1:
        return None
    return quietly(fit.membership_effects)


def covariates(fit: Posterior) -> pd.DataFrame | None:
    """The covariates of the unmasked items, if the model offers them."""
    try:
        return fit.results.mean_response().covariates[fit.results.counted]
    except InputError:
        return None
