"""A tiny BAREB in dense NumPy, sharing no arithmetic with the sampler."""

from itertools import permutations

import jax
import numpy as np
from scipy import special, stats

from jaxclust.models.bareb.model import BAREB
from jaxclust.models.bareb.sampler.state import State, Tunings
from jaxclust.models.bareb.study.layout import lay_out
from jaxclust.numerics.metropolis import initial_tuning

# No two priors are alike, and none is standard, so that a mix-up shows.
PRIORS = {
    "patient_concentration": 1.6,
    "site_concentration": 0.7,
    "beta_prior": (np.array([0.3, -0.2]), np.array([0.8, 0.5])),
    "gamma_prior": (np.array([0.4, -0.3]), np.array([1.2, 0.7])),
    "theta_beta_scale": 1.5,
    "theta_gamma_scale": 1.1,
    "sigma2_prior": (4.0, 2.5),
    "sigma2_spatial_prior": (3.0, 1.2),
    "rho_prior": (0.1, 0.95),
    "c_prior": (np.array([-0.8, 0.5]), np.array([0.4, 0.6])),
}
X = np.array([[1.0, 0.2], [-0.7, 1.1], [0.3, -1.2], [1.4, 0.9]])


class Design:
    """The sites, and which of them are measured in each patient whose tooth is present."""

    def __init__(self, edges, groups, unmeasured):
        self.groups = np.array(groups)
        self.n_sites = len(groups)
        self.adjacency = np.zeros((self.n_sites, self.n_sites), int)
        for a, b in edges:
            self.adjacency[a, b] = self.adjacency[b, a] = 1
        self.z = np.column_stack([np.ones(self.n_sites), 1.3 * np.cos(2 * np.arange(self.n_sites))])
        self.average = np.eye(max(groups) + 1)[self.groups].T / np.bincount(groups)[:, None]
        self.measured = np.ones((len(X), self.n_sites), bool)
        self.measured[tuple(zip(*unmeasured, strict=True))] = False

    def model(self, y=None, **options):
        if y is None:
            y = np.arange(self.measured.size, dtype=float).reshape(self.measured.shape)
        return BAREB(y, X, self.z, adjacency=self.adjacency, groups=self.groups, **PRIORS | options)

    def car_precision(self, state):
        degrees = np.diag(np.maximum(self.adjacency.sum(axis=1), 1))
        rho, variance = (np.asarray(a)[..., None, None] for a in (state.rho, state.sigma2_spatial))
        return (degrees - rho * self.adjacency) / variance

    def means(self, state):
        """The mean of each patient and site without spatial effects, for one state or many."""
        atoms = np.take_along_axis(state.gamma, state.site_labels[..., None], axis=-2)
        labels = state.patient_labels[..., None]
        sites = np.take_along_axis(np.sum(atoms * self.z, axis=-1), labels, axis=-2)
        return sites + np.sum(np.take_along_axis(state.beta, labels, axis=-2) * X, -1)[..., None]

    def regression(self, state, y, patient):
        """A patient's values and latents, as (response, design, noise variances) for μ."""
        seen = ~np.isnan(y[patient])
        parts = [(y[patient, seen], np.eye(self.n_sites)[seen], np.full(seen.sum(), state.sigma2))]
        if state.c is not None:
            latents = state.tooth_latents[patient]
            parts.append((latents - state.c[0], state.c[1] * self.average, np.ones(len(latents))))
        return tuple(map(np.concatenate, zip(*parts, strict=True)))

    def marginal_regression(self, state, y, patient):
        """The same with ν integrated out, as (response, design, covariance) for m."""
        response, design, noise = self.regression(state, y, patient)
        covariance = np.diag(noise)
        if state.rho is not None:
            covariance += design @ np.linalg.solve(self.car_precision(state), design.T)
        return response, design, covariance

    def log_marginal(self, state, y):
        """log p(y_i, g_i | m_i) for each patient."""
        values = []
        for patient, mean in enumerate(self.means(state)):
            response, design, covariance = self.marginal_regression(state, y, patient)
            values.append(stats.multivariate_normal.logpdf(response, design @ mean, covariance))
        return np.array(values)

    def log_effects_conditional(self, state, y):
        """log p(ν | all else): the joint density less this has ν integrated out."""
        if state.rho is None:
            return 0.0
        total = 0.0
        for patient, mean in enumerate(self.means(state)):
            response, design, noise = self.regression(state, y, patient)
            covariance = np.linalg.inv(self.car_precision(state) + design.T / noise @ design)
            centre = covariance @ (design.T / noise) @ (response - design @ mean)
            effects = state.spatial_effects[patient]
            total += stats.multivariate_normal.logpdf(effects, centre, covariance)
        return total


# The path 4-0-6-2, the path 7-1-5 and the isolated site 3, which shares a tooth with 1 and 5.
EIGHT_SITES = Design(
    edges=[(4, 0), (0, 6), (6, 2), (7, 1), (1, 5)],
    groups=[0, 3, 1, 3, 0, 3, 1, 2],
    unmeasured=[(0, 4), (1, 3), (1, 5), (3, 6)],
)
FIVE_SITES = Design(
    edges=[(3, 0), (0, 4), (4, 1)], groups=[0, 1, 1, 0, 2], unmeasured=[(0, 3), (2, 1)]
)


def determinant(atoms, active, theta):
    """det C of the active atoms, for many sets at once."""
    squares = np.sum((atoms[..., :, None, :] - atoms[..., None, :, :]) ** 2, axis=-1)
    kernel = np.exp(-squares / np.asarray(theta)[..., None, None] ** 2)
    both = active[..., :, None] & active[..., None, :]
    return np.linalg.det(np.where(both, kernel, np.eye(active.shape[-1])))


def expected_determinant(mean, covariance, theta):
    """E det C for jointly normal atoms: each term of Leibniz's formula is a Gaussian integral."""
    (count, size), centre = mean.shape, mean.ravel()
    shuffles = np.eye(count)[list(permutations(range(count)))]
    gaps = np.eye(count) - shuffles
    forms = np.kron(gaps.mT @ gaps, np.eye(size)) / theta**2
    spread = np.eye(mean.size) + 2 * forms @ covariance
    terms = np.exp(-(np.linalg.solve(spread, forms) @ centre) @ centre)
    return np.sum(np.linalg.det(shuffles) * terms / np.sqrt(np.linalg.det(spread)))


def prior_of_count(n_site_components, n_sites, theta):
    """P(D = 0), …, P(D = site_slots) under the DPP, or under the urn if `theta` is None."""
    if theta is None:
        # The coefficients of the rising factorial are Stirling numbers of the first kind.
        weights = np.poly(-np.arange(n_sites))[::-1][: n_site_components + 1]
        weights = weights * PRIORS["site_concentration"] ** np.arange(n_site_components + 1)
    else:
        variances, weights = PRIORS["gamma_prior"][1] ** 2, np.zeros(n_site_components + 1)
        for count in range(1, n_site_components + 1):
            covariance = np.diag(np.tile(variances, count))
            weights[count] = expected_determinant(np.zeros((count, 2)), covariance, theta)
            weights[count] /= special.factorial(count)
    return weights / weights.sum()


def by_rejection(rng, count, propose):
    """`propose(rows)` gives acceptance probabilities, then candidates, for the rows still open."""
    pending, kept = np.arange(count), None
    while len(pending):
        probability, *candidates = propose(pending)
        kept = kept or candidates
        for array, candidate in zip(kept, candidates, strict=True):
            array[pending] = candidate
        pending = pending[rng.random(len(pending)) >= probability]
    return kept


def _categorical(rng, weights, size):
    scores = rng.exponential(size=(len(weights), size, weights.shape[-1]))
    return np.argmax(weights[:, None] / scores, axis=-1).astype(np.int32)


def _draw_site_clusters(rng, count, n_sites, n_components, theta):
    alpha = PRIORS["site_concentration"]

    def repulsive(rows):
        # Proposing D in proportion to 1 / D! leaves p(D) ∝ Z_D / D!, with no Z_D to compute.
        weights = 1 / special.factorial(np.arange(1, n_components + 1))
        active = np.arange(n_components) <= rng.choice(
            n_components, (len(rows), 1), p=weights / weights.sum()
        )
        atoms = rng.normal(*PRIORS["gamma_prior"], (len(rows), n_components, 2))
        labels = _categorical(rng, active * rng.gamma(alpha, size=active.shape), n_sites)
        return determinant(atoms, active, theta[rows]), labels, active, atoms

    def urn(rows):
        sizes, labels = np.zeros((len(rows), n_sites)), []
        for _ in range(n_sites):
            new = np.arange(n_sites) == np.count_nonzero(sizes, axis=1, keepdims=True)
            labels.append(_categorical(rng, sizes + alpha * new, 1))
            sizes += np.arange(n_sites) == labels[-1]
        atoms = rng.normal(*PRIORS["gamma_prior"], (len(rows), n_components, 2))
        return sizes[:, n_components] == 0, np.hstack(labels), sizes[:, :n_components] > 0, atoms

    labels, active, atoms = by_rejection(rng, count, urn if theta is None else repulsive)
    # Any components may be the active ones.
    shuffle = np.argsort(rng.random(active.shape), axis=1)
    return (
        np.take_along_axis(np.argsort(shuffle, axis=1), labels, axis=1).astype(np.int32),
        np.take_along_axis(active, shuffle, axis=1),
        np.take_along_axis(atoms, shuffle[..., None], axis=1),
    )


def _tunings(options, count):
    """Proposals about as wide as the priors, so that walks and jumps are often accepted."""

    def tuning(mean, scale, *shape):
        one = initial_tuning(np.array(mean), np.array(scale))
        return jax.tree.map(lambda a: np.broadcast_to(a, (count, *shape, *a.shape)), one)

    return Tunings(
        variances=tuning([-0.3, -0.7, 0.2], [0.4, 0.5, 1.4]) if options.spatial else None,
        c=tuning([-0.7, 0.4], [0.3, 0.3]) if options.missingness else None,
        theta_beta=tuning([0.0], [1.0]) if options.repulsive else None,
        theta_gamma=tuning([0.0], [1.0], options.n_components) if options.repulsive else None,
    )


def draw_joint(rng, design, model, count):
    """Independent states from the prior, and the measurements that go with each."""
    options, used = model.options, model.n_slots
    n_components, mask = options.n_components, np.arange(options.n_components) < used
    fields = dict.fromkeys(State._fields) | {"tuning": _tunings(options, count)}

    def inverse_gamma(shape, scale):
        return scale / rng.gamma(shape, size=count)

    def propose_beta(rows):
        beta, theta = (
            rng.normal(*PRIORS["beta_prior"], (len(rows), n_components, 2)),
            fields["theta_beta"],
        )
        return 1.0 if theta is None else determinant(beta, mask, theta[rows]), beta

    theta = None
    if options.repulsive:
        fields["theta_beta"] = abs(rng.normal(0, PRIORS["theta_beta_scale"], count))
        theta = abs(rng.normal(0, PRIORS["theta_gamma_scale"], count * n_components))
        fields["theta_gamma"] = theta.reshape(count, n_components)
    clusters = _draw_site_clusters(
        rng, count * n_components, design.n_sites, options.n_site_components, theta
    )
    for name, values in zip(("site_labels", "site_active", "gamma"), clusters, strict=True):
        fields[name] = values.reshape(count, n_components, *values.shape[1:])
    weights = rng.dirichlet(np.full(used, PRIORS["patient_concentration"]), count)
    state = State(**fields)._replace(
        patient_labels=_categorical(rng, weights, len(X)),
        log_weights=np.pad(
            np.log(weights), ((0, 0), (0, n_components - used)), constant_values=-np.inf
        ),
        beta=by_rejection(rng, count, propose_beta)[0],
        sigma2=inverse_gamma(*PRIORS["sigma2_prior"]),
    )

    means, seen = design.means(state), design.measured
    if options.spatial:
        state = state._replace(
            sigma2_spatial=inverse_gamma(*PRIORS["sigma2_spatial_prior"]),
            rho=rng.uniform(*PRIORS["rho_prior"], count),
        )
        root = np.linalg.cholesky(np.linalg.inv(design.car_precision(state)))
        state = state._replace(spatial_effects=rng.normal(size=means.shape) @ root.mT)
        means = means + state.spatial_effects
    if options.missingness:
        c = rng.normal(*PRIORS["c_prior"], (count, 2))
        latents = rng.normal(c[:, :1, None] + c[:, 1:, None] * means @ design.average.T)
        state = state._replace(c=c, tooth_latents=latents)
        seen = seen & (latents < 0)[..., design.groups]
    return state, np.where(seen, rng.normal(means, np.sqrt(state.sigma2)[:, None, None]), np.nan)


def with_data(design, model, y):
    """The model with other measurements, and without the checks that refuse an empty mouth."""
    data = lay_out(y, X, design.z, design.adjacency, design.groups, model.options)
    return BAREB.assemble(data, model.priors, model.options, None)


def example(rng, *, spatial, missingness, repulsive):
    """A model with a padded component, its measurements, and a state where every part matters."""
    options = {"spatial": spatial, "missingness": missingness, "repulsive": repulsive}
    model = EIGHT_SITES.model(n_clusters=3, max_clusters=4, max_site_clusters=3, **options)
    states, y = draw_joint(rng, EIGHT_SITES, model, 2000)
    counts = states.site_active.sum(axis=-1)
    varied = np.ptp(states.patient_labels, axis=1) == 2
    varied &= (counts[:, 0] == 2) & (counts[:, 2] > 1) & ~np.isnan(y).all(axis=2).any(axis=1)
    if missingness:
        varied &= (states.tooth_latents > 0).any(axis=(1, 2))
    row = np.flatnonzero(varied)[0]
    return with_data(EIGHT_SITES, model, y[row]), y[row], jax.tree.map(lambda a: a[row], states)
