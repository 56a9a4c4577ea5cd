"""The transformation between recorded measurements and the scale on which the model is normal."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jaxclust.data.messages import count, show
from jaxclust.errors import InputError
from jaxclust.numerics import normal_mixtures

# Above this standard deviation, rounding has a negligible effect on the mean.
_FINE_GRID = 4.0
_NEGLIGIBLE_TAIL = 1e-5
# From this standard deviation on, a sum over whole numbers is within 0.01 of an integral.
_SMOOTH_SD = 0.5


@dataclass(frozen=True)
class ResponseScale:
    """The model describes k log(1 + y/k), or y itself if the `shift` k is None.

    A `rounded` response was recorded as the nearest whole number. With a `floor`, 0 also stands
    for everything below it.
    """

    shift: float | None = None
    rounded: bool = False
    floor: bool = False

    @property
    def is_identity(self) -> bool:
        """True if values are recorded without a transform or rounding."""
        return self.shift is None and not self.rounded

    def forward(self, y: np.ndarray) -> np.ndarray:
        """Transform to the model's scale. Values at or below −`shift` give -inf."""
        if self.shift is None:
            return y
        with np.errstate(divide="ignore"):
            return self.shift * np.log1p(np.maximum(y / self.shift, -1))

    def inverse(self, values: np.ndarray) -> np.ndarray:
        return values if self.shift is None else self.shift * np.expm1(values / self.shift)

    def recorded(self, values: np.ndarray) -> np.ndarray:
        """The measurements that would be recorded for these values on the model's scale."""
        y = self.inverse(values)
        # Adding 0 turns -0.0 into 0.0.
        return np.maximum(np.round(y), 0 if self.floor else -np.inf) + 0.0 if self.rounded else y

    def threshold(self, y: np.ndarray) -> np.ndarray:
        """The value on the model's scale below which at most `y` is recorded."""
        if not self.rounded:
            return self.forward(y)
        return np.where(self.floor & (y < 0), -np.inf, self.forward(np.floor(y) + 0.5))

    def log_jacobian(self, y: np.ndarray) -> np.ndarray:
        """The log Jacobian of the transform; 0 for rounded values, which have probabilities."""
        return 0 * y if self.rounded or self.shift is None else -np.log1p(y / self.shift)

    def expected(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """The expected recorded value under each normal, in closed form unless its sd is small."""
        k = self.shift
        centre = mean if k is None else self.inverse(mean + sd**2 / (2 * k))
        if not self.rounded:
            return centre
        mean, sd = np.broadcast_arrays(mean, sd)
        narrow = sd < _SMOOTH_SD
        if k is not None:
            # The transform is narrowest in its lower tail, unless the floor cuts that off.
            low = np.maximum(mean - sd, 0 if self.floor else -np.inf)
            narrow = sd * np.exp(low / k) < _SMOOTH_SD
            narrow &= (centre + k) * sd < k * _FINE_GRID
        if self.floor:
            scores = mean / sd
            density = np.exp(-0.5 * scores**2) / np.sqrt(2 * np.pi)
            if k is None:
                centre = mean * ndtr(scores) + sd * density
            else:
                centre = (centre + k) * ndtr(scores + sd / k) - k * ndtr(scores)
            # Rounding changes the mean of the positive part by the Euler–Maclaurin term.
            centre = np.maximum(centre - density / (24 * sd), 0)
        if narrow.any():
            centre = centre.copy()
            centre[narrow] = self._grid_moments(np.ones(1), mean[narrow, None], sd[narrow, None])[0]
        return centre

    def moments(
        self, weights: np.ndarray, mean: np.ndarray, sd: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd of the recorded value, for mixtures of normals along the last axis."""
        sd = np.broadcast_to(sd, mean.shape)
        centres, spreads = mean, sd
        if (k := self.shift) is not None:
            centres = self.inverse(mean + sd**2 / (2 * k))
            spreads = (centres + k) * np.sqrt(np.expm1((sd / k) ** 2))
        centre, spread = normal_mixtures.moments(weights, centres, spreads)
        if self.rounded:
            coarse = (spread < _FINE_GRID) | (self.floor & (centre < 4 * spread))
            centre[coarse], spread[coarse] = self._grid_moments(weights, mean[coarse], sd[coarse])
        return centre, spread

    def _grid_moments(
        self, weights: np.ndarray, mean: np.ndarray, sd: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd, as sums of the probabilities of exceeding each whole number."""
        lowest = self.recorded(np.min(mean - 5 * sd, axis=1))
        first, second, rows = np.zeros(len(mean)), np.zeros(len(mean)), np.arange(len(mean))
        step = 0
        while len(rows):
            bounds = self.threshold(lowest[rows] + step)[:, None]
            above = ndtr((mean[rows] - bounds) / sd[rows]) @ weights
            first[rows] += above
            second[rows] += (2 * step + 1) * above
            rows, step = rows[above > _NEGLIGIBLE_TAIL], step + 1
        return lowest + first, np.sqrt(np.maximum(second - first**2, 0))

    def check(self, y: np.ndarray, patients: pd.Index, sites: pd.Index, *, fitted: bool) -> None:
        """Raise an error for values that are impossible on this scale; `fitted` for new data."""
        again = "fit again with " if fitted else "use "
        faults = []
        if self.rounded:
            cause = "not a whole number, and the response is taken as rounded"
            faults.append((y % 1 > 0, cause, "rounded=False"))
        if self.floor:
            faults.append((y < 0, "below 0, the floor of the response", "floor=False"))
        if self.shift is not None:
            cause = f"outside the range of the transform log(y + {self.shift:g})"
            remedy = f'a shift above {-np.nanmin(y):g}, or transform="identity"'
            faults.append((y <= -self.shift, cause, remedy))
        for wrong, cause, remedy in faults:
            if wrong.any():
                row, column = np.argwhere(wrong)[0]
                raise InputError(
                    f"Patient {show(patients[row])} has {y[row, column]:g} at site"
                    f" {show(sites[column])}, which is {cause} ({count(wrong.sum(), 'value')} in"
                    f" all). Correct the data, or {again}{remedy}."
                )
