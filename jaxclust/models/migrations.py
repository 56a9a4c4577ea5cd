"""Everything that exists only so that the files and programs of earlier releases keep working.

The releases are named by their commits: 1e9f9e7 is the first, and d659b98 the second. A saved fit
holds its model, so loading it only needs the settings that did not exist yet. A checkpoint holds
no data, so the model of the resumed call is changed into the one that the earlier release would
have built.

Models are recognised by their `kind`. The models import this module, and it imports none of them.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from jaxclust.data.messages import warn_about_data
from jaxclust.errors import InputError

_START_AGAIN = "Give another path, or delete that file to start again."


class Migrations:
    """The migrations that were released as methods of every model. No new model overrides them."""

    def as_first_read(self) -> Self:
        """Return the model that an earlier release built from the same input.

        Those releases ignored the unused levels of categorical columns, which changes the digest
        of the data in a checkpoint.
        """
        model: Any = self
        if _is(model, "RPC") and (model.study.former or not model.study.unseen):
            return _with_study(model, model.study.former or _without_unused_answers(model.study))
        if _is(model, "PPMx", "GapTimes", "RPC") and model.study.unseen:
            return _with_study(model, replace(model.study, unseen={}))
        return self

    def as_checkpointed(self, settings: Mapping[str, Any]) -> Self:
        """Return this model with the defaults of the release that wrote a checkpoint.

        Parameters
        ----------
        settings
            The model's settings, as the checkpoint holds them.
        """
        if _is(self, "BAREB"):
            return _checkpointed_bareb(self, settings)
        if _is(self, "PPMx", "GapTimes"):
            return _checkpointed_ppmx(self, settings)
        return self

    def beside(self, others: Sequence[Self]) -> Self:
        """Return the model to stack with `others`, where the default similarity was once "C".

        Parameters
        ----------
        others
            All the models in the call of `compose.stack`.
        """
        return _stacked_ppmx(self, others) if _is(self, "PPMx", "GapTimes") else self


def upgrade_saved(model_type: type, study: Any, saved: Mapping[str, Any]) -> Mapping[str, Any]:
    """Add to a saved model's "given" and "settings" the options that its release did not save."""
    given, settings = dict(saved["given"]), dict(saved["settings"])
    # Before tooth_ends was a setting, only the neighbourhood graph showed it.
    if _is(model_type, "BAREB") and "tooth_ends" not in settings and study.has_tooth_ends:
        given["tooth_ends"] = settings["tooth_ends"] = True
    # "C" was the first release's default, and must survive `replace`.
    if _is(model_type, "PPMx", "GapTimes") and settings.get("similarity", "model") != "model":
        given["similarity"] = settings["similarity"]
    if _is(model_type, "GapTimes"):
        settings.setdefault("log_gap_moments", _uncensored_moments(study.gap))
    return {**saved, "given": given, "settings": settings}


def predates_padding(checkpoint: Mapping[str, Any] | None) -> bool:
    """Return whether a checkpoint's metadata are from a release that did not pad its models."""
    return checkpoint is not None and not checkpoint.get("padded_to")


def before_masks(model: Any) -> Any:
    """Return the model as the second release read it, with rows of weight 0 in its encodings."""
    return model.as_first_read() if _is(model, "RPC") and model.study.former else model


def trimmed_folds(folds: Any, order: np.ndarray, *, by_unit: bool) -> Any:
    """Return the `Folds` of a release without padding, which cut training sets to one size.

    Parameters
    ----------
    folds
        The folds of this release.
    order
        The shuffled positions of the items. The last ones were dropped.
    by_unit
        Whether the folds keep sampling units whole. They were then cut if within 10% of each other.
    """
    sizes = list(map(len, folds.training))
    size = min(sizes) if np.ptp(sizes) <= max(1, by_unit * 0.1 * min(sizes)) else None
    training = [np.sort(order[np.isin(order, own)][:size]) for own in folds.training]
    return folds._replace(training=training, padded_to=0)


def _is(model: Any, *kinds: str) -> bool:
    """Return whether a model, or a model class, is or derives from one of these kinds."""
    owner = model if isinstance(model, type) else type(model)
    return any(vars(base).get("kind") in kinds for base in owner.__mro__)


def _with_study(model: Any, study: Any) -> Any:
    return model if study is model.study else model._from_study(study, model.source.given)


def _without_unused_answers(study: Any) -> Any:
    answers, levels = study.answers.copy(), []
    for codes, labels in zip(answers.T, study.levels, strict=True):
        used, codes[codes >= 0] = np.unique(codes[codes >= 0], return_inverse=True)
        levels.append(tuple(labels[code] for code in used))
    same = tuple(levels) == study.levels
    return study if same else replace(study, answers=answers, levels=tuple(levels))


def _checkpointed_bareb(model: Any, saved: Mapping[str, Any]) -> Any:
    given, options, changes = model.source.given, model.options, {}
    # The first release treated teeth that nobody had examined as lost.
    if given.get("missingness") is None and saved.get("missingness") and not options.missingness:
        changes["missingness"] = True
    # Both releases chose site_rounds from the exact number of patients, not the padded one.
    rounds = saved.get("site_rounds", options.site_rounds)
    if given.get("site_rounds") is None and rounds != options.site_rounds:
        changes["site_rounds"] = rounds
    return model.replace(**changes) if changes else model


def _checkpointed_ppmx(model: Any, saved: Mapping[str, Any]) -> Any:
    # A checkpoint skips the settings that it lacks, but lacking these two means another model.
    if model.settings.get("transform") and "transform" not in saved:
        raise InputError(f'The checkpoint was made without transform="log". {_START_AGAIN}')
    if (old := saved.get("n_clusters")) != (new := model.settings.get("n_clusters")):
        raise InputError(
            f"The checkpoint was made with other settings: n_clusters was {old}, and is now "
            f"{new}. {_START_AGAIN}"
        )
    if new is not None:
        return model
    model = _with_saved_similarity(model, saved)
    return _with_saved_moments(model, saved) if _is(model, "GapTimes") else model


def _with_saved_similarity(model: Any, saved: Mapping[str, Any]) -> Any:
    if not model.options.learned:
        return model
    if (weights := saved.get("similarity_weights")) is not None:
        # With missing covariates, the second release chose other default weights.
        own = model.settings["similarity_weights"]
        chosen = model.source.given.get("similarity_weights") is not None
        same = chosen or len(weights) != len(own) or np.allclose(weights, own, 1e-9, 0)
        return model if same else model.replace(similarity_weights=weights)
    if "similarity" in model.source.given or saved.get("similarity") != "C":
        return model
    warnings.warn(
        'The checkpoint holds similarity="C", which was once the default, so the run resumes '
        'as that model. For today\'s default, similarity="model", give another path.',
        stacklevel=7,
    )
    return model.replace(similarity="C")


def _with_saved_moments(model: Any, saved: Mapping[str, Any]) -> Any:
    earlier = _uncensored_moments(model.to_saved()[0]["gap"])
    was_earlier, is_earlier = (
        np.allclose(own.get("log_gap_moments", earlier), earlier, 1e-9, 0)
        for own in (saved, model.settings)
    )
    if is_earlier or not was_earlier:
        return model
    if model.source.given.get("log_gap_moments") is not None:
        raise InputError(
            f"The checkpoint was made with log_gap_moments={earlier}. Leave that option out, "
            "or give another path."
        )
    warn_about_data(
        "The checkpoint's priors took their scale from the log gaps as if none were censored, "
        "and the run resumes with them. For priors that allow for censoring, give another path."
    )
    return model.replace(log_gap_moments=earlier)


def _uncensored_moments(gaps: np.ndarray) -> tuple[float, float]:
    """Both releases scaled the priors by the moments of the log gaps, ignoring the censoring."""
    return float(np.log(gaps).mean()), float(np.log(gaps).std()) or 1.0


def _stacked_ppmx(model: Any, others: Sequence[Any]) -> Any:
    if model.exact_components or model.source is None or "similarity" in model.source.given:
        return model
    if not model.options.learned or all(
        type(other) is not type(model) or other.options.learned for other in others
    ):
        return model
    warnings.warn(
        'The other models are the paper\'s, so this one is stacked with similarity="C", which '
        "was once the default. Say so in the call, to silence this.",
        stacklevel=6,
    )
    return model.replace(similarity="C")
