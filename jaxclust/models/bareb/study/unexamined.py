"""Detect partial exams, in which absent teeth were not examined rather than lost."""

import numpy as np

from jaxclust.data.messages import listing, warn_about_data
from jaxclust.models.bareb.study.dataset import Study

# Fewer patients than this may well all have lost one tooth.
_FEWEST_PATIENTS = 10
_QUADRANTS = 4


def unexamined(y: np.ndarray, study: Study) -> str:
    """A sentence that says why the exam seems partial, or "" if it does not."""
    if len(y) < _FEWEST_PATIENTS and not study.is_mouth:
        return ""
    empty = np.isnan(y)
    seen = np.bincount(study.groups, ~empty.all(axis=0), len(study.group_names)) > 0
    half = False
    if study.is_mouth:
        quadrants = empty.reshape(len(y), _QUADRANTS, -1).all(axis=2)
        # Two empty quadrants of one jaw are a denture.
        half = np.mean(quadrants[:, :2].any(axis=1) & quadrants[:, 2:].any(axis=1)) >= 0.9
    if not seen.all() and (len(y) >= _FEWEST_PATIENTS or (half and len(y) > 2)):
        teeth = "teeth" if study.is_mouth else "groups of sites"
        return f"No patient has a value for the {teeth} {listing(study.group_names[~seen], 14)}."
    if half and len(y) >= _FEWEST_PATIENTS:
        return "Nearly every patient lacks a whole quadrant of each jaw."
    return ""


def warn_if_unexamined(y: np.ndarray, study: Study, missingness: bool | None) -> None:
    """Warn of a partial exam, unless the user passed `missingness=False`."""
    if (missingness is None or missingness) and (sign := unexamined(y, study)):
        outcome = (
            "Tooth loss is therefore not modelled. Pass missingness=False to confirm that, or "
            "missingness=True if they were lost."
            if missingness is None
            else "Under missingness=True they count as lost. If they were not, fit with False."
        )
        warn_about_data(f"{sign} They seem not to have been examined. {outcome}")
