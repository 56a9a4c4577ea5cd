"""The prior on partitions that both PPMx models share: its options, and their checks."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, NamedTuple, TypedDict

from jaxclust.data.settings import finite_number, one_of, positive_number
from jaxclust.data.types import Values
from jaxclust.errors import InputError
from jaxclust.models.hyperparameters import Pair, positive_pair
from jaxclust.models.options import BaseSettings, Default
from jaxclust.priors.similarity import KINDS

MOST_COMPONENTS = 1024
PAPER_OPTIONS = ("distance", "kappa", "sigma", "lam", "epsilon", "similarity_power")
# The default priors of the regressions; see `hierarchy`.
REGRESSION_PRIORS = {
    "beta_scale": 1.0,
    "beta_spread": 1.0,
    "sigma2_scale": 1.0,
    "sigma2_shape": 2.0,
}
LEARNED_OPTIONS = ("similarity_weights", "kappa_prior", *REGRESSION_PRIORS)
# κ ~ Gamma(shape, rate), which leaves one cluster and a dozen both plausible.
KAPPA_PRIOR = (1.0, 2.0)
LEARNED_REMEDY = (
    "The default model's priors are set by kappa_prior, beta_scale, beta_spread, sigma2_scale and "
    "sigma2_shape."
)


class Options(NamedTuple):
    """The static settings of the compiled program.

    `gap_numbers` is the number of gaps with separate time-varying coefficients.
    """

    n_components: int
    similarity: Any
    split_merge: int
    gap_numbers: int = 0

    @property
    def learned(self) -> bool:
        """True for `similarity="model"`, whose priors are learned from the data."""
        return self.similarity.kind == "model"


class SharedOptions(TypedDict, total=False):
    """The options of both PPMx models that apply with and without `n_clusters`."""

    max_clusters: int | None
    beta_scale: float
    beta_spread: float


class VarianceOptions(TypedDict, total=False):
    """The options of the learned prior on the clusters' variances."""

    sigma2_scale: float
    sigma2_shape: float


class PartitionOptions(SharedOptions, VarianceOptions, total=False):
    """The keyword options that `PartitionModel` documents. None is chosen from the data."""

    similarity: Annotated[Literal["model", "A", "B", "C"] | None, Default("model")]
    distance: Annotated[Literal["squared", "unsquared", "arctan"], Default("squared")]
    kappa: Annotated[float, Default(0.3)]
    sigma: Annotated[float, Default(0.2)]
    lam: float | None
    epsilon: Annotated[float, Default(0.1)]
    similarity_power: Annotated[float, Default(1.0)]
    initial_slots: int | None
    split_merge: Annotated[int, Default(1)]
    similarity_weights: Values | None
    kappa_prior: Pair


class PartitionSettings(BaseSettings, options=PartitionOptions): ...


def regression_priors(given: Any) -> dict[str, float]:
    """The checked `REGRESSION_PRIORS` of some settings, with their defaults filled in."""
    return {
        name: default if (value := getattr(given, name)) is None else positive_number(value, name)
        for name, default in REGRESSION_PRIORS.items()
    }


def learned_priors(given: PartitionSettings) -> dict[str, Any]:
    """`regression_priors`, and the prior of κ."""
    kappa = KAPPA_PRIOR if given.kappa_prior is None else given.kappa_prior
    kappa = tuple(map(float, positive_pair(kappa, "kappa_prior", "shape, rate")))
    return {"kappa_prior": kappa, **regression_priors(given)}


def checked_sigma(value: Any) -> float:
    sigma = finite_number(value, "sigma")
    if not 0 <= sigma < 1:
        raise InputError(f"sigma must be at least 0 and below 1, not {sigma:g}.")
    return sigma


def chosen_similarity(given: Mapping[str, Any], paper_options: Iterable[str]) -> str | None:
    """The `similarity` of a call. Any of the `paper_options` asks for the paper's model."""
    named = [name for name in paper_options if name in given]
    kind = given.get("similarity", "C" if named else "model")
    kind = one_of(kind, "similarity", ("model", *KINDS))
    for name in named if kind == "model" else ():
        if given[name] is not None:
            raise InputError(
                f'{name} belongs to the paper\'s model, and similarity="model" learns its priors '
                f'from the data. Leave {name} out, or use similarity="C". {LEARNED_REMEDY}'
            )
    for name in LEARNED_OPTIONS if kind != "model" else ():
        if given.get(name) is not None:
            raise InputError(f'{name} needs similarity="model". {paper_remedy(given, named)}')
    return kind


def paper_remedy(given: Mapping[str, Any], paper_options: Iterable[str]) -> str:
    """A sentence on how to turn a call of the paper's model into one of the default."""
    named = [name for name in ("similarity", *paper_options) if name in given]
    return f"Leave out {', '.join(named)}, which asks for the paper's model."
