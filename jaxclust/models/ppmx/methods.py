"""References and wording that the methods paragraphs of both PPMx models use."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

ARGIENTO = (
    "Argiento, R., Corradin, R., Guglielmi, A. and Lanzarone, E. (2024). Clustering blood donors "
    "via mixtures of product partition models with covariates. Biometrics 80(1), ujad021."
)
MULLER = (
    "Müller, P., Quintana, F. and Rosner, G. L. (2011). A product partition model with regression "
    "on covariates. Journal of Computational and Graphical Statistics 20, 260-278."
)
QUINTANA = (
    "Quintana, F., Müller, P. and Papoila, A. L. (2015). Cluster-specific variable selection for "
    "product partition models. Scandinavian Journal of Statistics 42, 1065-1077."
)


def in_words(names: Iterable[object]) -> str:
    """All the names, as in "a, b and c"."""
    *others, last = map(str, names)
    return f"{', '.join(others)} and {last}" if others else last


def numbers(values: Any) -> str:
    """One number if all are the same, and otherwise all in parentheses."""
    shown = [f"{value:.3g}" for value in np.ravel(values)]
    return shown[0] if len(set(shown)) == 1 else f"({', '.join(shown)})"
