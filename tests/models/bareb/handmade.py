"""Fits made of hand-made draws, so that summaries are tested without the sampler."""

import numpy as np

from jaxclust.fit import Fit


def fit_around(model, truth, *, chains=2, draws=20, jitter=0.0, seed=0, **scalars):
    """Draws about `truth`, with the components of both levels shuffled in each.

    Whatever means nothing (atoms that no site uses) is NaN, so reading it shows.
    `scalars` are the parameters without a cluster axis, and optionally the weights and the site
    effects.
    """
    rng = np.random.default_rng(seed)
    n_components, n_site_components = model.options.n_components, model.options.n_site_components
    (n_clusters, p), (n_sites, q) = truth.beta.shape, model.study.z.shape
    shares = np.asarray(scalars.pop("weights", np.full(n_clusters, 1 / n_clusters)))
    site_effects = scalars.pop("site_effects", None)
    scalars = {"sigma2": 1.0, "sigma2_spatial": 4.0, "rho": 0.96, "c": (-0.1, -0.2)} | scalars
    if not model.options.spatial:
        del scalars["sigma2_spatial"], scalars["rho"]
    if not model.options.missingness:
        del scalars["c"]
    if model.options.repulsive:
        scalars["theta_beta"] = 1.0

    records = []
    for _ in range(chains * draws):
        component_of = rng.permutation(n_clusters)
        record = {
            "labels": component_of[truth.patient_labels].astype(np.int8),
            "log_likelihood": rng.normal(-100, 0.1, len(truth.patient_labels)),
            "weights": np.zeros(n_components),
            "beta": np.full((n_components, p), np.nan),
            "gamma": np.full((n_components, n_site_components, q), np.nan),
            "site_labels": np.zeros((n_components, n_sites), np.int8),
            "n_site_clusters": np.ones(n_components, np.int32),
        }
        if model.options.repulsive:
            record["theta_gamma"] = np.full(n_components, np.nan)
            record["theta_gamma"][component_of] = 1.0 + np.arange(n_clusters)
        if site_effects is not None:
            record["site_effects"] = np.zeros((n_components, n_sites))
            record["site_effects"][component_of] = site_effects
        record["weights"][component_of] = shares
        record["beta"][component_of] = rng.normal(truth.beta, jitter)
        for component, atoms, labels in zip(
            component_of, truth.gamma, truth.site_labels, strict=True
        ):
            places = rng.permutation(n_site_components)[: len(atoms)]
            record["gamma"][component, places] = rng.normal(atoms, jitter)
            record["site_labels"][component] = places[labels]
            record["n_site_clusters"][component] = len(atoms)
        records.append(record | scalars)
    stacked = {name: np.array([record[name] for record in records]) for name in records[0]}
    shaped = {name: v.reshape(chains, draws, *v.shape[1:]) for name, v in stacked.items()}
    return Fit(model, shaped, {}, {"seed": seed})
