"""The options of the robust model, and the choices that the data make for them."""

from __future__ import annotations

from typing import Annotated, Any, Literal, TypedDict

import numpy as np

from jaxclust.data.settings import flag, one_of, positive_number
from jaxclust.errors import InputError
from jaxclust.models.bareb.sampler.state import Parts, RobustPriors
from jaxclust.models.bareb.study import mouth
from jaxclust.models.bareb.study.choose_shift import choose_shift
from jaxclust.models.bareb.study.dataset import Study
from jaxclust.models.bareb.study.response import ResponseScale
from jaxclust.models.hyperparameters import Pair, positive_pair
from jaxclust.models.options import BaseSettings, Default

# Above this standard deviation, rounding is negligible and is not modelled by default.
_WIDEST_ROUNDED = 30.0
# With a larger share of negative values, the response has no lower bound and gets no logarithm.
_STRAY_NEGATIVES = 0.02
# The prior sd of the logarithms of the anatomy's ratios: a factor of 20 either way is plausible.
_ANATOMY_SCALE = 1.5
# The prior scale of the site effects, relative to the response's sd. Under a vague prior they would
# replace the site clusters, since any set of site means is roughly one normal sample.
_SITE_EFFECT_SHARE = 0.1


class RobustOptions(TypedDict, total=False):
    """The options of the robust model, which `BAREB` documents. None follows `robust`."""

    robust: Annotated[bool, Default(False)]
    patient_scale: bool | None
    patient_intercept: bool | None
    site_effects: bool | None
    frailty: bool | None
    anatomy: bool | None
    transform: Literal["auto", "log", "identity"] | None
    shift: float | None
    rounded: bool | None
    floor: bool | None
    df_prior: Pair
    patient_effect_scale: float | None
    site_effect_scale: float | None
    frailty_scale: Annotated[float, Default(1.0)]


class RobustSettings(BaseSettings, options=RobustOptions):
    # It is a named parameter of the constructors, and so cannot be among their **options.
    tooth_ends: Any = None

    @property
    def scale(self) -> ResponseScale:
        return ResponseScale(self.shift, self.rounded, self.floor)

    @property
    def known_anatomy(self) -> mouth.Anatomy | None:
        return mouth.anatomy() if self.anatomy else None

    @property
    def parts(self) -> Parts | None:
        """The parts that are on, or None for the paper's model."""
        parts = Parts(*(getattr(self, name) for name in Parts._fields))
        return parts if any(parts) or self.shift is not None else None

    @property
    def priors(self) -> RobustPriors | None:
        if self.parts is None:
            return None
        scales = (
            self.patient_effect_scale,
            self.site_effect_scale,
            _ANATOMY_SCALE,
            self.frailty_scale,
        )
        values: Any = map(np.asarray, (*self.df_prior, *scales))
        return RobustPriors(*values)


def _part(given: RobustSettings, name: str, applies: bool = True) -> bool:
    value = getattr(given, name)
    return flag(given.robust, "robust") and applies if value is None else flag(value, name)


def wants_tooth_ends(study: Study, given: RobustSettings) -> bool:
    return _part(given, "tooth_ends", study.is_mouth)


def fill_in(study: Study, given: RobustSettings, missingness: bool) -> RobustSettings:
    """Resolve every default. `missingness` is true if tooth loss is modelled."""
    parts = {name: _part(given, name) for name in ("patient_scale", "patient_intercept")}
    parts["site_effects"] = _part(given, "site_effects")
    parts["anatomy"] = _part(given, "anatomy", study.is_mouth)
    if parts["anatomy"] and not study.is_mouth:
        raise InputError(
            "anatomy applies only to the mouth: 168 columns, with neither adjacency nor groups. "
            "Leave it out."
        )
    parts["frailty"] = _part(given, "frailty", missingness)
    if parts["frailty"] and not missingness:
        raise InputError(
            "frailty=True is part of the model of tooth loss, which is off. Add missingness=True, "
            "or leave it out."
        )
    scale = _response_scale(study, given)
    spread = float(np.nanstd(scale.forward(study.y)))
    df_prior = (2.0, 0.1) if given.df_prior is None else given.df_prior
    priors: dict[str, Any] = {"df_prior": positive_pair(df_prior, "df_prior", "shape, rate")}
    for name, share in (("patient_effect_scale", 1), ("site_effect_scale", _SITE_EFFECT_SHARE)):
        value = getattr(given, name)
        priors[name] = positive_number(share * spread if value is None else value, name)
    return RobustSettings(
        robust=flag(given.robust, "robust"),
        tooth_ends=wants_tooth_ends(study, given),
        transform="identity" if scale.shift is None else "log",
        frailty_scale=positive_number(given.frailty_scale, "frailty_scale"),
        **parts,
        **vars(scale),
        **priors,
    )


def _response_scale(study: Study, given: RobustSettings) -> ResponseScale:
    values = study.y[np.isfinite(study.y)]
    whole = bool(np.all(values % 1 == 0) and values.std() < _WIDEST_ROUNDED)
    rounded = _part(given, "rounded", whole)
    floor = (
        rounded and bool(values.min() >= 0) if given.floor is None else flag(given.floor, "floor")
    )
    if floor and not rounded:
        raise InputError("floor=True needs a rounded response. Add rounded=True, or leave it out.")
    shift = None if given.shift is None else positive_number(given.shift, "shift")
    transform = "log" if shift is not None else "auto" if given.robust else "identity"
    if given.transform is not None:
        transform = one_of(given.transform, "transform", ("auto", "identity", "log"))
    if transform == "identity" and shift is not None:
        raise InputError('shift belongs to transform="log". Leave one of the two out.')
    scale = ResponseScale(shift, rounded, floor)
    scale.check(study.y, study.patients, study.sites, fitted=False)
    bounded = transform == "auto" and np.mean(values < 0) <= _STRAY_NEGATIVES
    if shift is None and (transform == "log" or bounded):
        shift = choose_shift(study.y, study.adjacency, scale, optional=transform == "auto")
    return ResponseScale(shift, rounded, floor)
