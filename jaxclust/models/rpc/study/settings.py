"""RPC's options and priors."""

from __future__ import annotations

from typing import Annotated, Any, Literal, TypedDict

import jax
import numpy as np

from jaxclust.data.settings import flag, integer_in_range, one_of, positive_number
from jaxclust.errors import InputError
from jaxclust.models.configured import Prepared
from jaxclust.models.hyperparameters import Pair, positive_pair, proposal_count
from jaxclust.models.options import BaseSettings, Default
from jaxclust.models.rpc.sampler.state import Data, Options, OutcomeData, Priors
from jaxclust.models.rpc.study.survey import Survey

MOST_CLUSTERS = 1000
# A sweep costs in proportion to the local clusters that a subject may be in.
FEW_LOCAL_COMPONENTS = 6
# The kernel numbers the cells of its tables in 32 bits; memory gives out well before that.
_MOST_CELLS = 2 * 10**8


class MixtureOptions(TypedDict, total=False):
    """The options of `RPC` without `n_clusters`. None is chosen to suit the other options."""

    max_clusters: Annotated[int, Default(50)]
    max_local_clusters: int | None
    local: bool | None
    start: Annotated[Literal["spread", "prior"], Default("spread")]
    split_merge: int | None
    keep_empty: Annotated[bool, Default(False)]
    concentration: float | None
    local_concentration: float | None
    theta_concentration: Annotated[float, Default(1.0)]
    local_theta_concentration: Annotated[float, Default(1.0)]
    beta_prior: Annotated[Pair, Default((1.0, 1.0))]
    local_clusters: Annotated[Literal["item", "subject"], Default("item")]


class RPCOptions(MixtureOptions, total=False):
    """All keyword options of `RPC`, which documents them."""

    n_clusters: int | None


class Settings(BaseSettings, options=MixtureOptions): ...


def prepare(study: Survey, settings: Settings) -> Prepared:
    if study.membership is not None:
        raise InputError(
            "membership_covariates need a fixed number of clusters. Give n_clusters=, which "
            'jc.sweep(model, n_clusters=range(1, 7), criterion="loo") can then choose.'
        )
    return prepare_mixture(study, settings)


def prepare_mixture(study: Survey, settings: Settings) -> Prepared:
    n_components = n_local_components = integer_in_range(
        settings.max_clusters, "max_clusters", 1, MOST_CLUSTERS
    )
    owner = one_of(settings.local_clusters, "local_clusters", ("item", "subject"))
    if owner == "subject":
        n_local_components = FEW_LOCAL_COMPONENTS
    if settings.max_local_clusters is not None:
        n_local_components = integer_in_range(
            settings.max_local_clusters, "max_local_clusters", 1, MOST_CLUSTERS
        )
    n_groups = int(study.subpopulation.max()) + 1
    local = n_groups > 1 if settings.local is None else flag(settings.local, "local")
    if owner == "subject" and not local:
        raise InputError(
            'local_clusters="subject" needs a local part: give a subpopulation, and leave out '
            "local=False."
        )
    plain = study.design is None and study.outcome is None
    moves = proposal_count(plain if settings.split_merge is None else settings.split_merge)
    if moves and not plain:
        raise InputError(
            "Splits and merges do not hold with weights or an outcome. Leave split_merge out."
        )
    options = Options(
        n_components,
        n_local_components if local else 0,
        n_groups if local else 1,
        one_of(settings.start, "start", ("spread", "prior")),
        moves,
        flag(settings.keep_empty, "keep_empty"),
        owner == "subject",
        study.outcome is not None,
    )
    concentrations = {}
    for name, default in (
        ("concentration", 1 / n_components),
        ("local_concentration", 1 / n_local_components),
        ("theta_concentration", 1.0),
        ("local_theta_concentration", 1.0),
    ):
        given = getattr(settings, name)
        concentrations[name] = positive_number(default if given is None else given, name)
    beta = positive_pair(settings.beta_prior, "beta_prior", "shape, rate")
    values: list[Any] = [*map(np.asarray, concentrations.values()), *beta]
    filled = Settings(
        max_clusters=n_components,
        max_local_clusters=n_local_components,
        local=local,
        start=options.start,
        split_merge=moves,
        keep_empty=options.keep_empty,
        **concentrations,
        beta_prior=beta,
        local_clusters=owner,
    )
    data = lay_out(study, options)._replace(outcome=_for_kernel(study))
    return Prepared(data, Priors(*values), options, filled)


def outcome_data(study: Survey, *, needed: np.ndarray | None = None) -> OutcomeData | None:
    """Return the outcome's regression in standard units. Only the `needed` rows are imputed."""
    if study.outcome is None or study.units is None:
        return None
    units, values = study.units, study.outcome.values
    x = (study.predictors - units.centre) / units.scale
    if needed is not None:
        skipped = ~needed & np.isnan(x).any(axis=1)
        x[skipped], values = 0, np.where(skipped, np.nan, values)
    x, roots = units.imputer.complete(x, study.answers)
    if study.outcome.levels:
        parts: Any = np.nan_to_num(2 * values - 1), x, None, roots
    else:
        standard = (values - units.outcome_centre) / units.outcome_scale
        parts = 1.0 * ~np.isnan(values), x, np.nan_to_num(standard), roots
    return OutcomeData(*parts)


def _for_kernel(study: Survey) -> OutcomeData | None:
    if study.outcome is None:
        return None
    return outcome_data(study, needed=study.counted & ~np.isnan(study.outcome.values))


def padded(data: Data, n_subjects: int) -> Data:
    """Append masked subjects, who answer nothing, up to `n_subjects`."""
    own = len(data.subpopulation)
    extra = np.arange(own, n_subjects, dtype=np.int32)
    mask = np.ones(own, bool) if data.mask is None else data.mask
    rows: dict[str, Any] = {"subpopulation": data.subpopulation, "mask": mask}
    rows |= {"weights": data.weights, "outcome": data.outcome, "membership": data.membership}

    def pad(values: np.ndarray) -> np.ndarray:
        return np.pad(values, [(0, len(extra))] + [(0, 0)] * (values.ndim - 1))

    changes: dict[str, Any] = jax.tree.map(pad, rows) | {
        "answers": np.pad(
            data.answers, [(0, 0), (0, len(extra))], constant_values=data.valid.shape[1]
        ),
        "shuffle": np.append(data.shuffle, extra),
        "unshuffle": np.append(data.unshuffle, extra),
    }
    return data._replace(**changes)


def lay_out(study: Survey, options: Options) -> Data:
    """Arrange the answers, subpopulations and weights as the sampler's arrays."""
    n_levels = np.array([len(levels) for levels in study.levels])
    widest = int(n_levels.max())
    cells = options.n_subpopulations * len(n_levels) * widest * max(options[:2])
    if cells > _MOST_CELLS:
        raise InputError(
            f"{options.n_subpopulations:,} subpopulations, {len(n_levels):,} items of up to "
            f"{widest} levels and {max(options[:2])} clusters make {cells:,} probabilities; "
            f"the limit is {_MOST_CELLS:,}. Pool small subpopulations or rare levels, or lower "
            "max_clusters."
        )
    groups = study.subpopulation * bool(options.n_local_components)
    given = (study.answers >= 0) & (groups >= 0)[:, None]
    groups, counted = np.maximum(groups, 0), study.counted
    shuffle = np.random.default_rng(0).permutation(np.flatnonzero(counted))
    shuffle = np.append(shuffle, np.flatnonzero(~counted))
    answered = (study.weights * (groups == np.arange(options.n_subpopulations)[:, None])) @ given
    arrays: tuple[Any, ...] = (
        np.ascontiguousarray(np.where(given, study.answers, widest).T, np.int16),
        groups.astype(np.int32),
        np.arange(widest) < n_levels[:, None],
        answered.astype(np.int32) if study.design is None else answered,
        shuffle.astype(np.int32),
        np.argsort(shuffle).astype(np.int32),
        None if study.design is None else study.weights,
        None,
        counted if study.domain or not counted.all() else None,
    )
    return Data(*arrays)
