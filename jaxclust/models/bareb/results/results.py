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
    one_of,
    probability_between,
)
from jaxclust.data.types import NewData
from jaxclust.errors import InputError
from jaxclust.models.bareb.results import methods, misfit, predict, scores
from jaxclust.models.bareb.results.biclusters import Biclusters
from jaxclust.models.bareb.results.latents import PaperThinned
from jaxclust.models.bareb.results.mean_response import MeanOverSites
from jaxclust.models.bareb.results.robust_thinned import RobustThinned
from jaxclust.models.bareb.results.site_graph import SiteGraph
from jaxclust.models.bareb.results.thinned import Thinned, site_means
from jaxclust.models.bareb.study import layout, mouth
from jaxclust.models.bareb.study.dataset import Study
from jaxclust.models.bareb.study.exams import NewPatients
from jaxclust.models.bareb.study.unexamined import warn_if_unexamined
from jaxclust.models.results import Results, thinning, thinning_by_chain
from jaxclust.numerics.chunks import evenly_spaced

# Whole millimetres of attachment loss: 0, 1-2, 3-4, and 5 or more.
_CUTPOINTS = (0.5, 2.5, 4.5)
_CROWDED_SHARE = 0.1
_MONITORED_SITES = 200
_PREDICTED_PATIENTS, _PREDICTED_DRAWS = 3, 400


class BAREBResults(Results):
    """The relabelled draws of a BAREB model."""

    study: Study
    headline = ("sigma2", "sigma2_spatial", "rho", "df", "c", "n_site_clusters")
    # The last two trade off against the number of site clusters, as a concentration does.
    partition_variables = ("n_site_clusters", "theta_gamma", "sigma2_site")

    def __init__(self, model: Any, draws: Mapping[str, np.ndarray], partition: np.ndarray) -> None:
        super().__init__(model, draws, partition)
        self.cluster_index = pd.RangeIndex(int(partition.max()) + 1, name="cluster")

    @cached_property
    def biclusters(self) -> list[Biclusters]:
        """The site clusters of each patient cluster."""
        weights, pools = self.clusters.weights, self.clusters.pools
        return [Biclusters(self.draws, weights[:, :, k], k in pools) for k in self.cluster_index]

    @property
    def pooled_biclusters(self) -> list[str]:
        """The names of the biclusters that consist of several components."""
        return [f"{k}.{pool}" for k, own in enumerate(self.biclusters) for pool in own.pools]

    def posterior(self) -> xr.Dataset:
        """The parameters of the clusters of the estimated partition.

        `gamma` runs over the biclusters of `site_partition()`: "0.1" is site cluster 1 of patient
        cluster 0. A pool, at either level, has the average over its members in each draw.
        """
        study, settings = self.study, self.model.source.settings
        atoms = [own.gamma for own in self.biclusters]
        pairs = np.array([(k, d) for k, own in enumerate(atoms) for d in range(own.shape[2])])
        draws = {**self.draws, "gamma": np.concatenate(atoms, axis=2)}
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
                combine = self.clusters.total if name == "weights" else self.clusters.average
                values = combine(draws[name]) if "cluster" in own else draws[name]
                data[name] = (("chain", "draw", *own), values)
        coords = {
            "chain": np.arange(data.sizes["chain"]),
            "draw": np.arange(data.sizes["draw"]),
            "cluster": self.cluster_index.to_numpy(),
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
        interval: Literal["prediction", "mean"] = "prediction",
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
            one_of(interval, "interval", ("prediction", "mean")) == "mean",
        )
        ids, x, y = (study.patients, study.x, study.y) if new is None else self.read_new(new)
        thinned = self.thin(draws, repeat=y is not None)
        if y is None:
            table = predict.from_covariates(thinned, x, *options)
        else:
            labels = thinned.labels if new is None else None
            table = predict.from_responses(rng, thinned, x, y, labels, *options)
        columns = {name: values.ravel() for name, values in table.items()}
        return pd.DataFrame(columns, self.cells(ids))

    def held_out_scores(self, held_out: Any) -> np.ndarray:
        return scores.log_scores(self.thin(100, repeat=False), held_out.study.x, held_out.study.y)

    def expected_values(self) -> np.ndarray:
        """The members' mean measurement in the data's units, shaped (clusters, sites)."""
        thinned, found = self.thin(400, repeat=False), []
        levels = np.tensordot(self.study.x, thinned.beta, axes=1)
        for cluster, weights in enumerate(self.clusters.weights[thinned.kept].transpose(1, 2, 0)):
            own, total = self.partition == cluster, np.zeros(len(self.study.sites))
            for component, shares in enumerate(weights):
                if not len(held := np.flatnonzero(shares)):
                    continue
                # The members' xβ are treated as normal, which matters only with a transform.
                values, members = levels[own, component][:, held], thinned.labels[own][:, held]
                centre = values.mean(axis=0, where=members == component)
                means = thinned.site_means[:, None, None, component, held] + centre
                means = thinned.expected(
                    means, values.var(axis=0, where=members == component), held
                )
                total += means[:, 0, 0] @ shares[held] / thinned.count
            found.append(total[thinned.graph.rank])
        return np.stack(found)

    def mean_response(self) -> MeanOverSites:
        return MeanOverSites(self.study, self.clusters, self._thinned)

    def prediction_draws(self) -> np.ndarray:
        """The means, and the probabilities of the grades and of loss, for some patients."""
        study, kept = self.study, thinning_by_chain(self.draws, _PREDICTED_DRAWS)
        x = np.unique(study.x[evenly_spaced(len(study.x), _PREDICTED_PATIENTS)], axis=0)
        cutpoints = _CUTPOINTS if study.is_mouth else ()
        values = predict.by_draw(self._thinned(kept), x, cutpoints, float(np.nanstd(study.y)))
        values = values[evenly_spaced(len(values), _MONITORED_SITES)].T
        return values.reshape(len(self.draws["labels"]), -1, values[0].size)

    def methods(self) -> list[str]:
        return methods.sentences(self.model)

    @property
    def references(self) -> tuple[str, ...]:
        return methods.references(self.model)

    def posterior_predictive(self, *, draws: int = 100, seed: int = 0) -> xr.Dataset:
        """Replicates `y` (sample, patient, site) of the study, in single precision.

        Each patient keeps their covariates and sampled cluster, and gets all else anew.
        If tooth loss is modelled, teeth are lost anew and are NaN; nothing else is.
        """
        values = predict.replicate(generator(seed), self.thin(draws), self.study.x)
        coords = {"sample": np.arange(len(values)), **self._cell_coords()}
        return xr.Dataset({"y": (("sample", "patient", "site"), values)}, coords)

    def cluster_profiles(self) -> np.ndarray:
        """The site means of an average patient, then the effect of one sd of each covariate."""
        study = self.study
        profiles = self.clusters.average(site_means(study.z, self.draws, np.s_[:, :]))
        if study.x_names:
            beta = self.by_cluster("beta")
            profiles += (beta @ study.x.mean(axis=0))[..., None]
            profiles = np.concatenate([profiles, beta * study.x.std(axis=0)], axis=-1)
        thinned = self.thin(50, repeat=False)
        # The median, because the spatial variance has no bound as rho nears 1.
        profiles /= np.sqrt(np.median(thinned.prior_covariances().site))
        return profiles

    def monitored(self) -> Mapping[str, Sequence[xr.DataArray]]:
        """An average patient's mean at each site, which label switching does not affect."""
        study, draws = self.study, self.draws
        levels = draws["beta"] @ study.x.mean(axis=0) if study.x_names else 0 * draws["weights"]
        # An empty cluster's parameters are the prior's, so the weights are those of the members.
        shares = (draws["labels"][..., None] == np.arange(levels.shape[2])).mean(axis=2)
        sites = evenly_spaced(len(study.sites), _MONITORED_SITES)
        means = np.zeros((*shares.shape[:2], len(sites)))
        for component in range(shares.shape[2]):
            own = (
                site_means(study.z, draws, np.s_[:, :, component])[..., sites]
                + levels[..., component, None]
            )
            means += shares[..., component, None] * own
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
        """Warnings about misfit, and about limits and bounds that constrain the posterior."""
        source, study, problems = self.model.source, self.study, []
        if not source.settings.patient_scale:
            problems += misfit.variance_warning(self.thin(30), study.x, study.y, source.given)
        # A limit that the user chose is only noted.
        if "max_site_clusters" not in source.given:
            larger = misfit.refit(f"max_site_clusters={2 * source.settings.max_site_clusters}")
            problems += [f"{fact}, so there may be more. {larger}" for fact in self._at_limit()]
        if "rho" in self.draws:
            problems += misfit.rho_warning(self.draws["rho"], source.settings.rho_prior)
        return problems

    def notes(self) -> list[str]:
        chosen = "max_site_clusters" in self.model.source.given
        return [f"{fact}." for fact in self._at_limit() if chosen] + self.describe_site_pools()

    def describe_site_pools(self) -> list[str]:
        """A sentence on the pooled biclusters, except those within pooled patient clusters."""
        pools = self.clusters.pools
        if not (names := [n for n in self.pooled_biclusters if int(n.split(".")[0]) not in pools]):
            return []
        return [
            f"Pools of several mixture components among the biclusters: {', '.join(names)}. The"
            " gamma of a pool is the average over its sites in each draw."
        ]

    def _at_limit(self) -> list[str]:
        most = self.model.source.settings.max_site_clusters
        shares = self.clusters.average(self.draws["n_site_clusters"] >= most).mean(axis=(0, 1))
        crowded = np.flatnonzero(shares > _CROWDED_SHARE)
        # A limit of 1 turns site clustering off, and one for each site is no limit.
        if not crowded.size or not 1 < most < len(self.study.sites):
            return []
        return [
            f"The site clusters of patient cluster{'s' * (crowded.size > 1)} {listing(crowded)}"
            f" reach max_site_clusters={most} in up to {shares.max():.0%} of the draws"
        ]

    @cached_property
    def _graph(self) -> SiteGraph:
        study, options = self.study, self.model.options
        groups = study.groups if options.missingness else np.arange(len(study.sites))
        adjacency, kinds = study.adjacency if options.spatial else None, None
        if adjacency is not None and "link_weights" in self.draws:
            kinds = layout.link_graphs(adjacency, self.model.source.settings.known_anatomy)
        return SiteGraph(adjacency, groups, kinds)

    def read_new(self, new: NewData) -> NewPatients:
        ids, x, y = self.study.read_new(new)
        if y is not None:
            self.model.source.settings.scale.check(y, ids, self.study.sites, fitted=True)
            warn_if_unexamined(y, self.study, self.model.options.missingness)
        return ids, x, y

    def thin(self, draws: int, *, repeat: bool = True) -> Thinned:
        """Evenly spaced draws. With `repeat` they may recur, which only helps a simulation."""
        return self._thinned(thinning(self.draws, draws, repeat=repeat))

    def _thinned(self, kept: tuple[np.ndarray, ...]) -> Thinned:
        thinned = PaperThinned if self.model.options.robust is None else RobustThinned
        return thinned(self.model, self._graph, self.draws, kept)

    def cells(self, patients: pd.Index) -> pd.MultiIndex:
        """Every (patient, site). The levels are unsorted, so `unstack` keeps the sites' order."""
        (codes, ids), sites = patients.to_flat_index().factorize(), self.study.sites
        return pd.MultiIndex(
            levels=[ids, sites.to_flat_index()],
            codes=[np.repeat(codes, len(sites)), np.tile(np.arange(len(sites)), len(codes))],
            names=["patient", "site"],
        )

    def _cell_coords(self) -> dict[str, np.ndarray]:
        axes = {"patient": self.study.patients, "site": self.study.sites}
        return {name: index.to_flat_index().to_numpy() for name, index in axes.items()}


def _cutpoints(values: Sequence[float]) -> np.ndarray:
    if (points := finite_array(values)).shape != (3,) or (np.diff(points) <= 0).any():
        raise InputError(
            f"cutpoints must be three increasing numbers, such as {_CUTPOINTS}, not {values!r}."
        )
    return points
