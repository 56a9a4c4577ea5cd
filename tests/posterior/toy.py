"""A normal mixture with hand-made draws, so that the tests of summaries need no sampler."""

import numpy as np
import pandas as pd
import xarray as xr

from jaxclust.fit import Fit
from jaxclust.models.protocol import Model
from jaxclust.models.results import Results


class ToyResults(Results):
    exported = ("centres",)
    headline = ("sigma", "absent", "extra")

    def centres(self):
        return self.draws["beta"][..., 0].mean(axis=(0, 1))

    def posterior(self):
        run = ("chain", "draw")
        variables = {
            "beta": ((*run, "cluster", "covariate"), self.draws["beta"]),
            "sigma": (run, self.draws["sigma"]),
            "wide": (run, self.draws["sigma"] > 1),
        }
        if "extra" in self.draws:
            variables["extra"] = ((*run, "entry"), self.draws["extra"])
        return xr.Dataset(variables, {"covariate": ["Intercept", "Age"]})

    def observed(self):
        return xr.Dataset({"y": ("patient", self.model.data)}, {"patient": list(self.model.ids)})

    def predict(self, new=None, *, shift=0.0):
        return pd.DataFrame({"mean": self.centres()[self.partition] + shift}, self.model.ids)

    def posterior_predictive(self, *, draws=100, seed=0):
        means = self.centres()[self.partition]
        values = np.random.default_rng(seed).normal(means, size=(draws, len(means)))
        return xr.Dataset({"y": (("sample", "patient"), values)})

    def cluster_profiles(self):
        return self.draws["beta"]

    def concerns(self):
        return ["The noise is huge. Rescale."] if self.draws["sigma"].mean() > 100 else []


class Toy(Model):
    kind = "PosteriorToy"
    item_dim = "patient"
    blocks = ()
    cluster_variables = ("beta", "not_recorded")
    fixed_clusters = True
    initial_state = sweep = log_joint = record = None

    def __init__(self, y, n_slots):
        super().__init__(y, (), n_slots, pd.Index([f"p{i:03}" for i in range(len(y))], name="id"))

    @property
    def ids(self):
        return self.source

    @property
    def n_slots(self):
        return self.options

    def results(self, draws, partition):
        return ToyResults(self, draws, partition)

    def to_saved(self):
        return {"y": self.data}, {"n_slots": self.n_slots}

    @classmethod
    def from_saved(cls, arrays, settings):
        return cls(arrays["y"], settings["n_slots"])


class FreeToy(Toy):
    kind = "PosteriorFreeToy"
    fixed_clusters = False


def toy_fit(
    *, sizes=(30, 20, 10), n_slots=None, chains=4, draws=200, noise=0.05, gap=4.0, model=Toy, seed=0
):
    """Independent draws around clusters with centres `gap` apart, in slots shuffled each draw."""
    rng = np.random.default_rng(seed)
    n_slots = n_slots or len(sizes)
    truth = np.repeat(np.arange(len(sizes)), sizes)
    y = rng.normal(gap * truth)
    shape = (chains, draws, len(truth))
    labels = np.where(rng.random(shape) < noise, rng.integers(len(sizes), size=shape), truth)
    beta = rng.normal(0, 0.15, (chains, draws, n_slots, 2))
    beta[..., 0] += gap * np.arange(n_slots)
    sigma = np.exp(rng.normal(0, 0.08, (chains, draws)))
    scale = sigma[..., None]
    log_likelihood = -0.5 * ((y - beta[:, :, truth, 0]) / scale) ** 2 - np.log(scale)
    n_components = rng.random((chains, draws, n_slots)).argsort()
    recorded = {
        "labels": np.take_along_axis(n_components, labels, axis=2).astype(np.int8),
        "log_likelihood": log_likelihood.astype(np.float32),
        "beta": np.take_along_axis(beta, n_components.argsort()[..., None], axis=2),
        "sigma": sigma,
    }
    stats = {"sigma": rng.random((chains, draws))}
    settings = {"seed": seed, "chains": chains, "checkpoint": None, "progress": False}
    return Fit(model(y, n_slots), recorded, stats, settings)


def autoregressive(rng, shape, correlation):
    """Stationary standard normal series along axis 1."""
    values = rng.normal(size=shape)
    for step in range(1, shape[1]):
        values[:, step] *= np.sqrt(1 - correlation**2)
        values[:, step] += correlation * values[:, step - 1]
    return values
