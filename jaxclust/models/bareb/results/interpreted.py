"""A BAREB fit in the user's terms: biclusters, parameters and predictions."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from jaxclust.data.messages import count, listing
from jaxclust.data.settings import (
    finite_array,
    generator,
    integer_in_range,
    one_of,
    probability_between,
)
from jaxclust.data.types import NewData
from jaxclust.errors import InputError
from jaxclust.models.bareb.results import misfit, predict, scores
from jaxclust.models.bareb.results.latents import PaperThinned
from jaxclust.models.bareb.results.robust_thinned import RobustThinned
from jaxclust.models.bareb.results.site_graph import SiteGraph
from jaxclust.models.bareb.results.thinned import Thinned, site_means
from jaxclust.models.bareb.study import layout, mouth
from jaxclust.models.bareb.study.checked import Study
from jaxclust.models.bareb.study.exams import NewPatients
from jaxclust.models.bareb.study.unexamined import question_unexamined
from jaxclust.models.results import Results, thinning
from jaxclust.numerics.chunks import evenly_spaced
from jaxclust.partitions import overlap
from jaxclust.partitions.matching import dominant_slots

# Whole millimetres of attachment loss: 0, 1-2, 3-4, and 5 or more.
_CUTPOINTS = (0.5, 2.5, 4.5)
_CROWDED_SHARE = 0.1
_MONITORED_SITES = 200
# In standard deviations, a half-normal's mean lies 1.32 from its bound and a uniform's 1.73.
_PRESSED_DISTANCE = 1.5


class BAREBResults(Results):
    """The relabelled draws of a BAREB model."""

    study: Study
    headline = ("sigma2", "sigma2_spatial", "rho", "df", "c", "n_site_clusters")

    def __init__(self, model: Any, draws: Mapping[str, np.ndarray], partition: np.ndarray) -> None:
        super().__init__(model, draws, partition)
        self._clusters = pd.RangeIndex(int(partition.max()) + 1, name="cluster")
        self._site_partitions: dict[str, np.ndarray] = {}

    def site_partition(self, loss: Literal["squares", "vi"]) -> pd.DataFrame:
        labels = self._site_partition(one_of(loss, "loss", ("squares", "vi")))
        return pd.DataFrame(labels, self._clusters, self.study.sites, copy=True)

    def site_coclustering(self, cluster: int) -> pd.DataFrame:
        cluster = integer_in_range(cluster, "cluster", 0, len(self._clusters) - 1)
        matrix = overlap.coclustering(self._site_labels(cluster))
        return pd.DataFrame(matrix, self.study.sites, self.study.sites)

    def posterior(self) -> xr.Dataset:
        """The parameters of the clusters of the estimated partition.

        `gamma` runs over the biclusters of `site_partition()`: "0.1" is site cluster 1 of patient
        cluster 0. Each draw gives the coefficients that most of that bicluster's sites have.
        """
        study, settings = self.study, self.model.source.settings
        gamma, pairs = self._biclusters()
        draws = {**self.draws, "gamma": gamma}
        if not study.x_names:
            draws.pop("beta", None)
        dims = {
            "weights": ("cluster",),
            "beta": ("cluster", "covariate"),
            "gamma": ("bicluster", "site_covariate"),
            "n_site_clusters": ("cluster",),
            "sigma2": (),
            "sigma2_spatial": (),
            "rho": (),
            "df": (),
            "sigma2_patient": ("patient_effect",),
            "sigma2_site": ("cluster",),
            "mid_noise_ratio": (),
            "link_weights": ("link",),
            "c": ("probit",),
            "tooth_effects": ("tooth",),
            "sigma2_frailty": ("frailty",),
            "theta_beta": (),
            "theta_gamma": ("cluster",),
        }
        data = xr.Dataset()
        for name, own in dims.items():
            if name in draws:
                values = (
                    draws[name][:, :, : len(self._clusters)] if "cluster" in own else draws[name]
                )
                data[name] = (("chain", "draw", *own), values)
        coords = {
            "chain": np.arange(data.sizes["chain"]),
            "draw": np.arange(data.sizes["draw"]),
            "cluster": self._clusters.to_numpy(),
            "covariate": list(study.x_names),
            "bicluster": [f"{cluster}.{site_cluster}" for cluster, site_cluster in pairs],
            "site_covariate": list(study.z_names),
            "probit": ["intercept", "slope"],
            "patient_effect": ["intercept"] * settings.patient_intercept
            + ["site type"] * settings.anatomy,
            "tooth": study.group_names.to_flat_index().to_numpy(),
            "frailty": ["patient"] + ["jaw", "front to back"] * settings.anatomy,
            "link": list(mouth.LINK_KINDS[1 : 2 + settings.tooth_ends]),
        }
        data = data.assign_coords({name: coords[name] for name in coords if name in data.dims})
        return data.assign_coords(
            patient_cluster=("bicluster", pairs[:, 0]),
            site_cluster=("bicluster", pairs[:, 1]),
        )

    def observed(self) -> xr.Dataset:
        """The measurements `y` (patient, site), with NaN for what is missing."""
        return xr.Dataset({"y": (("patient", "site"), self.study.y)}, self._cell_coords())

    def predict(
        self,
        new: NewData | None = None,
        *,
        probability: float = 0.95,
        cutpoints: Sequence[float] | None = None,
        draws: int = 100,
        seed: int = 0,
    ) -> pd.DataFrame:
        study, rng = self.study, generator(seed)
        if cutpoints is None and study.is_mouth:
            cutpoints = _CUTPOINTS
        options = (
            probability_between(probability),
            None if cutpoints is None else _cutpoints(cutpoints),
        )
        ids, x, y = (study.patients, study.x, study.y) if new is None else self._read(new)
        thinned = self._thin(draws, repeat=y is not None)
        if y is None:
            table = predict.from_covariates(thinned, x, *options)
        else:
            labels = thinned.labels if new is None else None
            table = predict.from_responses(rng, thinned, x, y, labels, *options)
        columns = {name: values.ravel() for name, values in table.items()}
        return pd.DataFrame(columns, _cells(ids, study.sites))

    def classify(self, new: NewData, draws: int, seed: int) -> pd.DataFrame:
        if new is None:
            raise InputError("classify needs new patients. fit.membership() has the fitted ones.")
        rng = generator(seed)
        ids, x, y = self._read(new)
        table = predict.classify(rng, self._thin(draws), x, y, self.partition)
        return pd.DataFrame(table, ids, self._clusters)

    def score(self, new: NewData, draws: int) -> pd.Series:
        ids, x, y = (None, None, None) if new is None else self._read(new)
        if x is None or y is None:
            raise InputError(
                "score needs the measurements of new patients: a table like the fitted one, or a "
                "tuple (y, x). For the fitted patients, use fit.loo()."
            )
        values = scores.log_scores(self._thin(draws, repeat=False), x, y)
        return pd.Series(values, ids, name="log_score")

    def held_out_scores(self, held_out: Any) -> np.ndarray:
        return scores.log_scores(self._thin(100, repeat=False), held_out.study.x, held_out.study.y)

    def patient_table(self) -> pd.DataFrame:
        table = pd.DataFrame({"cluster": self.partition}, self.study.patients)
        if "patient_scales" in self.draws:
            table["scale"] = self.draws["patient_scales"].mean(axis=(0, 1), dtype=float)
        if self.model.source.settings.patient_intercept:
            table["intercept"] = self.draws["patient_effects"][..., 0].mean(
                axis=(0, 1), dtype=float
            )
        return table

    def expected_values(self) -> np.ndarray:
        """Clusters × sites: the mean measurement, in its units, at the members' covariates."""
        thinned, x = self._thin(400, repeat=False), self.study.x
        centres = np.stack([x[self.partition == k].mean(axis=0) for k in self._clusters])
        own = np.repeat(self._clusters.to_numpy()[:, None], thinned.count, axis=1)
        means, sd = thinned.means(centres, own), np.sqrt(thinned.prior_spread().site)
        values = thinned.scale.moments(np.full(thinned.count, 1 / thinned.count), means, sd)[0]
        return values[thinned.graph.rank, :, 0].T

    def impute(self, probability: float, draws: int, seed: int) -> pd.DataFrame:
        study, rng, probability = self.study, generator(seed), probability_between(probability)
        table = predict.impute(rng, self._thin(draws), study.x, study.y, probability)
        return pd.DataFrame(table, _cells(study.patients, study.sites)[np.isnan(study.y).ravel()])

    def posterior_predictive(self, *, draws: int = 100, seed: int = 0) -> xr.Dataset:
        """Replicates `y` (sample, patient, site) of the study, in single precision.

        Each patient keeps their covariates and sampled cluster, and gets all else anew.
        If tooth loss is modelled, teeth are lost anew and are NaN; nothing else is.
        """
        values = predict.replicate(generator(seed), self._thin(draws), self.study.x)
        coords = {"sample": np.arange(len(values)), **self._cell_coords()}
        return xr.Dataset({"y": (("sample", "patient", "site"), values)}, coords)

    def cluster_profiles(self) -> np.ndarray:
        """The site means of an average patient, then the effect of one sd of each covariate."""
        study, draws, kept = self.study, self.draws, np.s_[:, :, : len(self._clusters)]
        profiles = site_means(study.z, draws, kept)
        if study.x_names:
            beta = draws["beta"][kept]
            profiles += (beta @ study.x.mean(axis=0))[..., None]
            profiles = np.concatenate([profiles, beta * study.x.std(axis=0)], axis=-1)
        thinned = self._thin(50, repeat=False)
        # The median, because the spatial variance has no bound as rho nears 1.
        profiles /= np.sqrt(np.median(thinned.prior_spread().site))
        return profiles

    def monitored(self) -> Mapping[str, Sequence[xr.DataArray]]:
        """An average patient's mean at each site, which needs no labels."""
        study, draws = self.study, self.draws
        levels = draws["beta"] @ study.x.mean(axis=0) if study.x_names else 0 * draws["weights"]
        # An empty cluster's parameters are the prior's, so the weights are those of the members.
        shares = (draws["labels"][..., None] == np.arange(levels.shape[2])).mean(axis=2)
        sites = evenly_spaced(len(study.sites), _MONITORED_SITES)
        means = np.zeros((*shares.shape[:2], len(sites)))
        for slot in range(shares.shape[2]):
            own = (
                site_means(study.z, draws, np.s_[:, :, slot])[..., sites] + levels[..., slot, None]
            )
            means += shares[..., slot, None] * own
        coords = {"site": study.sites.to_flat_index()[sites].to_numpy()}
        return {
            "predictions": [xr.DataArray(means, coords, ("chain", "draw", "site"), "site mean")]
        }

    def facts(self) -> Mapping[str, str | Iterable[object]]:
        study = self.study
        size = f"{count(len(study.patients), 'patient')} × {count(len(study.sites), 'site')}"
        return {
            "Data": f"{size}, {np.isnan(study.y).mean():.1%} missing",
            "Response": study.response_name,
            "Covariates": study.x_names,
            "Site covariates": study.z_names,
        }

    def member_means(self) -> pd.DataFrame:
        study, y = self.study, pd.DataFrame(self.study.y)
        values = np.column_stack([y.mean(axis=1), y.isna().mean(axis=1), study.x])
        names = [study.response_name, "Share of sites missing", *study.x_names]
        return self.means_of(pd.DataFrame(values, columns=names))

    def concerns(self) -> list[str]:
        """Misfit, and limits and bounds that hold the posterior back."""
        settings, problems, study = self.model.settings, [], self.study
        if not settings["patient_scale"] and (
            factors := misfit.unequal_spreads(self._thin(30), study.x, study.y)
        ):
            remedy = "patient_scale=True" if settings["robust"] else "robust=True"
            problems.append(
                "The model does not fit: patients' variances differ by a typical factor of"
                f" {factors[0]:.2f}, and in its replicates by {factors[1]:.2f}. The clusters may"
                f" sort patients by their spread alone. Fit again with {remedy}."
            )
        most = settings["max_site_clusters"]
        counts = self.draws["n_site_clusters"][:, :, : len(self._clusters)]
        shares = (counts >= most).mean(axis=(0, 1))
        crowded = np.flatnonzero(shares > _CROWDED_SHARE)
        # A limit of 1 turns site clustering off, and one for each site is no limit.
        if crowded.size and 1 < most < len(self.study.sites):
            problems.append(
                f"The site clusters of patient cluster{'s' * (crowded.size > 1)} {listing(crowded)}"
                f" reach max_site_clusters={most} in up to {shares.max():.0%} of the draws, so"
                " there may be more. Fit again with a larger max_site_clusters."
            )
        if "rho" in self.draws:
            rho = self.draws["rho"]
            for side, bound in zip(("lower", "upper"), settings["rho_prior"], strict=True):
                if 0 < bound < 1 and abs(rho.mean() - bound) < _PRESSED_DISTANCE * rho.std():
                    problems.append(
                        f"rho is pressed against the {side} bound of its prior, {bound:g}, which"
                        " also distorts the variances. Widen rho_prior and fit again."
                    )
        return problems

    @cached_property
    def _graph(self) -> SiteGraph:
        study, options = self.study, self.model.options
        groups = study.groups if options.missingness else np.arange(len(study.sites))
        adjacency, kinds = study.adjacency if options.spatial else None, None
        if adjacency is not None and "link_weights" in self.draws:
            kinds = layout.link_graphs(adjacency, self.model.source.settings.known_anatomy)
        return SiteGraph(adjacency, groups, kinds)

    def _read(self, new: NewData) -> NewPatients:
        ids, x, y = self.study.read_new(new)
        if y is not None:
            self.model.source.settings.scale.check(y, ids, self.study.sites, fitted=True)
            question_unexamined(y, self.study, self.model.options.missingness)
        return ids, x, y

    def _thin(self, draws: int, *, repeat: bool = True) -> Thinned:
        """A draw is worth using twice only where something is simulated from it."""
        thinned = PaperThinned if self.model.options.robust is None else RobustThinned
        return thinned(
            self.model, self._graph, self.draws, thinning(self.draws, draws, repeat=repeat)
        )

    def _site_labels(self, cluster: int) -> np.ndarray:
        return self.draws["site_labels"][:, :, cluster].reshape(-1, len(self.study.sites))

    def _site_partition(self, loss: str) -> np.ndarray:
        if loss not in self._site_partitions:
            rows = []
            for labels in map(self._site_labels, self._clusters):
                # Left free, least squares would give each doubtful site a cluster of its own.
                occupied = np.count_nonzero(overlap.slot_sizes(labels, labels.max() + 1), axis=1)
                usual = int(np.bincount(occupied).argmax())
                rows.append(overlap.point_estimate(labels, loss, max_clusters=usual))
            self._site_partitions[loss] = np.stack(rows)
        return self._site_partitions[loss]

    def _biclusters(self) -> tuple[np.ndarray, np.ndarray]:
        """The draws of each bicluster's γ, and its patient cluster and site cluster."""
        gamma, atoms = self.draws["gamma"], []
        pairs: list[tuple[int, int]] = []
        for cluster, reference in enumerate(self._site_partition("squares")):
            slots = dominant_slots(self._site_labels(cluster), reference)
            slots = slots.reshape(*gamma.shape[:2], -1, 1)
            atoms.append(np.take_along_axis(gamma[:, :, cluster], slots, axis=2))
            pairs += [(cluster, site_cluster) for site_cluster in range(slots.shape[2])]
        return np.concatenate(atoms, axis=2), np.array(pairs)

    def _cell_coords(self) -> dict[str, np.ndarray]:
        axes = {"patient": self.study.patients, "site": self.study.sites}
        return {name: index.to_flat_index().to_numpy() for name, index in axes.items()}


def _cells(patients: pd.Index, sites: pd.Index) -> pd.MultiIndex:
    """Every (patient, site). The levels are not sorted, so `unstack` keeps the sites' order."""
    codes, ids = patients.to_flat_index().factorize()
    return pd.MultiIndex(
        levels=[ids, sites.to_flat_index()],
        codes=[np.repeat(codes, len(sites)), np.tile(np.arange(len(sites)), len(codes))],
        names=["patient", "site"],
    )


def _cutpoints(values: Sequence[float]) -> np.ndarray:
    if (points := finite_array(values)).shape != (3,) or (np.diff(points) <= 0).any():
        raise InputError(
            f"cutpoints must be three increasing numbers, such as {_CUTPOINTS}, not {values!r}."
        )
    return points
