"""RPC written plainly in NumPy, on two tiny surveys. Missing answers are -1 here.

The indicators G and L of an answer make one `source`: its local cluster, or GLOBAL.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from jaxclust.models.rpc.model import RPC
from jaxclust.models.rpc.sampler.state import Local, State

GLOBAL = -1
PRIORS = {
    "concentration": 0.7,
    "local_concentration": 1.6,
    "theta_concentration": 0.5,
    "local_theta_concentration": 2.5,
    "beta_prior": (3.0, 2.0),
}


class Survey(NamedTuple):
    answers: np.ndarray
    groups: np.ndarray

    @property
    def given(self):
        return self.answers >= 0

    @property
    def valid(self):
        return np.arange(self.answers.max() + 1) <= self.answers.max(axis=0)[:, None]

    @property
    def members(self):
        """Indicators, as subjects × subpopulations."""
        return one_hot(self.groups, self.groups.max() + 1)

    def model(self, **options):
        return RPC(np.where(self.given, self.answers, np.nan), self.groups, **options)

    def coded(self, answers):
        """As the kernel holds them."""
        filled = np.where(answers >= 0, answers, self.valid.shape[1])
        return np.swapaxes(filled, -1, -2).astype(np.int16)


# Items have 2, 4 and 3 levels. Nobody in the last subpopulation answers the last item.
SEVEN = Survey(
    np.array([[0, 0, 2], [1, 3, 0], [0, -1, 1], [1, 1, -1], [-1, 2, 2], [0, 0, 2], [1, 3, -1]]),
    np.array([0, 1, 0, 2, 1, 0, 0]),
)
FIVE = Survey(
    np.array([[0, 0, 1, 0], [0, 0, -1, 0], [1, 2, 0, 1], [1, 1, 0, -1], [-1, 2, 1, 1]]),
    np.array([0, 1, 0, 0, 1]),
)


def one_hot(codes, size):
    return (np.asarray(codes)[..., None] == np.arange(size)).astype(int)


def log_gammas(rng, shapes):
    """Finite for the smallest shapes."""
    return np.log(rng.gamma(shapes + 1)) - rng.exponential(size=np.shape(shapes)) / shapes


def choose(rng, probabilities):
    return np.argmax(
        rng.exponential(size=probabilities.shape) ** -1 * probabilities, axis=-1
    ).astype(np.int32)


def local_counts(survey, answers, sources, n_local):
    """As (subpopulations, items, levels, local clusters)."""
    levels, clusters = one_hot(answers, survey.valid.shape[1]), one_hot(sources, n_local)
    return np.einsum("is,...ijr,...ijh->...sjrh", survey.members, levels, clusters).astype(np.int32)


def draw_joint(rng, survey, model, count):
    """Draw states, answers and sources, with the survey's missing answers and subpopulations."""
    priors, n_components, n_local = (
        model.priors,
        model.options.n_components,
        model.options.n_local_components,
    )
    (n_subjects, n_items), n_groups = survey.answers.shape, survey.groups.max() + 1
    replicate, item = np.arange(count)[:, None, None], np.arange(n_items)

    def log_weights(concentration, *shape):
        return special.log_softmax(log_gammas(rng, np.full((count, *shape), concentration)), -1)

    def profiles(concentration, *shape):
        logs = log_gammas(rng, np.full((count, *shape), concentration))
        return special.softmax(np.where(survey.valid[..., None], logs, -np.inf), axis=-2)

    log_pi = log_weights(priors.concentration, n_components)
    theta = profiles(priors.theta_concentration, *survey.valid.shape, n_components)
    labels = choose(rng, np.repeat(np.exp(log_pi)[:, None], n_subjects, axis=1))
    probabilities = theta[replicate, item, :, labels[..., None]]
    sources, local = np.full((count, n_subjects, n_items), GLOBAL), None
    if n_local:
        beta = rng.gamma(priors.beta_shape, 1 / priors.beta_rate, (count, n_groups))
        ones = np.ones((count, n_groups, n_items))
        logit_nu = log_gammas(rng, ones) - log_gammas(rng, beta[..., None] * ones)
        log_lambda = log_weights(priors.local_concentration, n_groups, n_local)
        own = profiles(priors.local_theta_concentration, n_groups, *survey.valid.shape, n_local)
        clusters = choose(rng, np.repeat(np.exp(log_lambda)[:, survey.groups, None], n_items, 2))
        deviates = rng.random(sources.shape) > special.expit(logit_nu)[:, survey.groups]
        sources = np.where(deviates & survey.given, clusters, GLOBAL)
        local_probabilities = own[replicate, survey.groups[:, None], item, :, clusters]
        probabilities = np.where(deviates[..., None], local_probabilities, probabilities)
    answers = np.where(survey.given, choose(rng, probabilities), -1)
    if n_local:
        is_global = np.swapaxes(sources == GLOBAL, 1, 2)
        counts = local_counts(survey, answers, sources, n_local)
        local = Local(logit_nu, beta, log_lambda, own, is_global, counts)
    return State(labels, log_pi, theta, local, np.zeros(labels.shape)), answers, sources


def source_probabilities(survey, state, labels):
    """P(source, answer | label) as (subjects, items, sources); the last source is GLOBAL."""
    item, groups, local = np.arange(survey.answers.shape[1]), survey.groups, state.local
    own = state.theta[item, survey.answers, labels[:, None]][..., None]
    if local is None:
        return own
    nu = special.expit(local.logit_nu)[groups, :, None]
    weights = np.exp(local.log_weights)[groups, None]
    deviating = (1 - nu) * weights * local.theta[groups[:, None], item, survey.answers]
    return np.concatenate([deviating, nu * own], axis=-1)


def label_scores(survey, state):
    """log P(label, answers) as (subjects, components)."""
    columns = []
    for component, log_weight in enumerate(state.log_weights):
        probabilities = source_probabilities(
            survey, state, np.full(len(survey.groups), component)
        ).sum(axis=-1)
        columns.append(log_weight + np.log(np.where(survey.given, probabilities, 1)).sum(axis=1))
    return np.transpose(columns)


def log_dirichlet(values, concentration, axis=-1):
    """Summed over many Dirichlet densities. Levels of concentration 0 do not exist."""
    concentration = np.broadcast_to(concentration, values.shape)
    exists = concentration > 0
    terms = special.xlogy(concentration - 1, values) - special.gammaln(concentration + ~exists)
    return terms.sum(where=exists) + special.gammaln(concentration.sum(axis=axis)).sum()


def log_augmented(survey, priors, state, sources):
    """The joint density with G and L, as the paper has it."""
    valid, local = survey.valid[..., None], state.local
    probabilities = np.take_along_axis(
        source_probabilities(survey, state, state.labels), sources[..., None], 2
    )
    total = np.log(probabilities[survey.given]).sum() + state.log_weights[state.labels].sum()
    total += log_dirichlet(np.exp(state.log_weights), priors.concentration)
    total += log_dirichlet(state.theta, priors.theta_concentration * valid, axis=-2)
    if local is not None:
        total += log_dirichlet(np.exp(local.log_weights), priors.local_concentration)
        total += log_dirichlet(local.theta, priors.local_theta_concentration * valid, axis=-2)
        total += stats.beta.logpdf(special.expit(local.logit_nu), 1, local.beta[:, None]).sum()
        total += stats.gamma.logpdf(local.beta, priors.beta_shape, scale=1 / priors.beta_rate).sum()
    return total


def canonical(labels):
    """Each subject's first companion, which is the same for all numberings of a partition."""
    return np.argmax(labels[..., :, None] == labels[..., None, :], axis=-1)


PARTITIONS = np.unique(canonical(np.array([*itertools.product(range(5), repeat=5)])), axis=0)


def partition_numbers(labels):
    """The rows of PARTITIONS."""
    digits = 5 ** np.arange(5)[::-1]
    return np.searchsorted(PARTITIONS @ digits, canonical(labels) @ digits)


def labelled_posterior(survey, model, is_global=True):
    """Every labelling, and its probability given G with π and θ₀ integrated out."""
    priors, n_components = model.priors, model.options.n_components
    labels = np.array(
        [*itertools.product(range(n_components), repeat=len(survey.groups))], np.int32
    )
    members = one_hot(labels, n_components)
    levels = one_hot(np.where(is_global, survey.answers, -1), survey.valid.shape[1])
    counts = np.einsum("aik,ijr->akjr", members, levels) + priors.theta_concentration
    logs = special.gammaln(members.sum(axis=1) + priors.concentration).sum(axis=1)
    logs += special.gammaln(counts).sum(axis=(1, 2, 3), where=survey.valid)
    logs -= special.gammaln(counts.sum(axis=3, where=survey.valid)).sum(axis=(1, 2))
    return labels, special.softmax(logs)
