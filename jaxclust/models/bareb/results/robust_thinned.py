"""Thinned posterior draws of the robust model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.special import gammaincinv, softmax

from jaxclust.models.bareb.results import latents, scores
from jaxclust.models.bareb.results.site_graph import Covariances, SiteGraph
from jaxclust.models.bareb.results.thinned import Conditioned, Thinned

_SCALE_NODES = 12


class RobustThinned(Thinned):
    """Each draw is paired with one quantile of the patient's scale, to keep mixtures normal.

    Attributes
    ----------
    loadings
        The loadings of the standardised patient effects, F Ω^½, shaped (sites, effects, draws).
    frailties
        The loadings of the standardised frailties, shaped (teeth, frailties, draws).
    """

    def __init__(
        self,
        model: Any,
        graph: SiteGraph,
        draws: Mapping[str, np.ndarray],
        kept: tuple[np.ndarray, ...],
    ) -> None:
        super().__init__(model, graph, draws, kept)
        data, n_sites, count = model.data, len(graph.order), self.count
        places = data.rank[graph.order]
        self.df = self.take("df") if "df" in draws else None
        self.loadings = np.zeros((n_sites, 0, count))
        if "sigma2_patient" in draws:
            spreads = np.sqrt(data.robust.effect_kinds @ self.take("sigma2_patient"))
            self.loadings = data.loadings.reshape(n_sites, -1, 1)[places] * spreads
        self.frailties = np.zeros((graph.tooth.max() + 1, 0, count))
        if "sigma2_frailty" in draws:
            spreads = np.sqrt(self.take("sigma2_frailty"))
            self.frailties = data.robust.tooth_loadings[..., None] * spreads
            self.intercept = self.intercept + self.take("tooth_effects")[:, None, None]
        if "mid_noise_ratio" in draws:
            mid_sites = data.robust.mid_sites.reshape(-1, 1, 1, 1)[places]
            self.noise = self.noise * self.take("mid_noise_ratio") ** mid_sites
        if "link_weights" in draws:
            self.link_weights = self.link_weights * np.vstack(
                [np.ones(count), self.take("link_weights")]
            )
        # Shuffled, so that a quantile is tied to no chain.
        self._levels = (np.random.default_rng(0).permutation(count) + 0.5) / count

    def _scale_quantiles(self, count: np.ndarray | float) -> np.ndarray:
        """Quantiles of a patient's scale relative to its mode, given `count` observations."""
        if self.df is None:
            return np.ones(self.count)
        shape = (self.df + count) / 2
        return shape / gammaincinv(shape, self._levels)

    @cached_property
    def scale_nodes(self) -> tuple[np.ndarray, np.ndarray]:
        if self.df is None:
            return np.ones(1), np.ones((1, self.count))
        # Nodes on the probability scale omit the far tail; the exponential of a t has no mean.
        nodes, weights = np.polynomial.legendre.leggauss(_SCALE_NODES)
        return weights / 2, self.df / 2 / gammaincinv(self.df / 2, (nodes[:, None] + 1) / 2)

    def unit_covariances(self) -> Covariances:
        on_teeth = self.slope * self.graph.average(self.loadings)[self.graph.tooth]
        products = self.loadings**2, on_teeth**2, self.loadings * on_teeth
        added = (np.sum(product, axis=1)[:, None, None] for product in products)
        return Covariances(
            *(own + more for own, more in zip(super().unit_covariances(), added, strict=True))
        )

    def prior_covariances(self) -> Covariances:
        site, tooth, shared = (part * self._scale_quantiles(0) for part in self.unit_covariances())
        frail = self.frailty_variances()[self.graph.tooth]
        return Covariances(site, tooth + frail, shared)

    def frailty_variances(self) -> np.ndarray:
        return np.sum(self.frailties**2, axis=1)[:, None, None]

    def losses(self, rng: np.random.Generator, means: np.ndarray) -> np.ndarray:
        probits = self.probits(means) + _draw_effects(rng, self.frailties, means.shape[1])
        return probits > rng.standard_normal(probits.shape)

    def scatter(self, rng: np.random.Generator, n_patients: int) -> tuple[np.ndarray, np.ndarray]:
        deviations, noise = super().scatter(rng, n_patients)
        deviations += _draw_effects(rng, self.loadings, n_patients)
        if self.df is None:
            return deviations, noise
        spreads = np.sqrt(self.df / rng.chisquare(self.df, noise.shape[1:]))
        return spreads * deviations, spreads * noise

    def condition(
        self,
        rng: np.random.Generator,
        x: np.ndarray,
        y: np.ndarray,
        labels: np.ndarray | None,
        weights: np.ndarray,
    ) -> Iterator[Conditioned]:
        with np.errstate(divide="ignore"):
            log_weights = np.log(weights)
        for rows, found in scores.patient_posteriors(self, x, y):
            probabilities = softmax(found.log_likelihood + log_weights, axis=1)
            own = latents.choose(rng, probabilities) if labels is None else labels[rows, None]
            mean = latents.pick(found.mean, own)[self.graph.order]
            covariances = partial(self._given_covariances, found, own)
            noise = partial(self._given_noise, found, own)
            yield Conditioned(
                rows, probabilities, mean, latents.pick(found.probits, own), covariances, noise
            )

    def _given_noise(self, found: scores.PatientPosteriors, labels: np.ndarray) -> np.ndarray:
        scales, count = latents.pick(np.stack([found.scales, found.readings]), labels)
        return scales * self.noise * self._scale_quantiles(count)

    def _given_covariances(
        self, found: scores.PatientPosteriors, labels: np.ndarray
    ) -> Covariances:
        graph = self.graph
        scales, count = latents.pick(np.stack([found.scales, found.readings]), labels)
        site, shared = (
            latents.pick(v, labels)[graph.order] for v in (found.variance, found.shared)
        )
        tooth = latents.pick(found.probit_variance, labels)[graph.tooth * self.missingness]
        factor = self._scale_quantiles(count)
        return Covariances((site + scales * self.noise) * factor, tooth, shared * np.sqrt(factor))


def _draw_effects(rng: np.random.Generator, loadings: np.ndarray, n_patients: int) -> np.ndarray:
    effects = rng.standard_normal((n_patients, *loadings.shape[1:]))
    return np.einsum("jkd,ikd->jid", loadings, effects)[:, :, None]
