"""A tiny robust BAREB in dense NumPy, sharing no arithmetic with the sampler."""

import jax
import numpy as np
from scipy import stats

from jaxclust.models.bareb.model import BAREB
from jaxclust.models.bareb.sampler import propagation
from jaxclust.models.bareb.study.layout import lay_out
from jaxclust.models.bareb.study.mouth import Anatomy
from jaxclust.models.bareb.study.response import ResponseScale
from jaxclust.numerics.metropolis import initial_tuning
from tests.models.bareb import reference
from tests.models.bareb.reference import EIGHT_SITES as DESIGN
from tests.models.bareb.reference import X

PRIORS = {
    "df_prior": (3.0, 0.6),
    "patient_effect_scale": 0.7,
    "site_effect_scale": 0.45,
    "frailty_scale": 0.6,
}
ANATOMY_SCALE, SHIFT = 0.5, 6.0
_SITES = np.arange(DESIGN.n_sites)
ANATOMY = Anatomy(
    contrasts=np.column_stack([_SITES % 2 - 0.5, np.sin(_SITES)]),
    mid_sites=_SITES % 3 == 0,
    link_kinds=(_SITES[:, None] + _SITES) % 3,
    tooth_contrasts=np.array([[1.0], [-1.0], [0.5], [-0.5]]),
)
LOADINGS = np.column_stack([np.ones(DESIGN.n_sites), ANATOMY.contrasts])
TOOTH_LOADINGS = np.column_stack([np.ones(4), ANATOMY.tooth_contrasts])


def scale_of(model):
    return ResponseScale(SHIFT, *[model.options.robust.rounded] * 2)


def make_model(*, spatial=True, rounded=True, **options):
    """Every part is on, with a handmade anatomy."""
    model = DESIGN.model(
        robust=True,
        spatial=spatial,
        missingness=True,
        rounded=rounded,
        shift=SHIFT,
        **PRIORS | options,
    )
    priors = model.priors.robust._replace(anatomy_scale=np.asarray(ANATOMY_SCALE))
    options = model.options._replace(robust=model.options.robust._replace(anatomy=True))
    return BAREB.assemble(None, model.priors._replace(robust=priors), options, None)


def arranged(model, y, x=X):
    sites = DESIGN.z, DESIGN.adjacency, DESIGN.groups
    return lay_out(y, x, *sites, model.options, scale_of(model), ANATOMY)


def with_data(model, y):
    return BAREB.assemble(arranged(model, y), model.priors, model.options, None)


def car_precision(state):
    weights = np.insert(state.link_weights, 0, 1.0, axis=-1)
    links = DESIGN.adjacency * weights[..., ANATOMY.link_kinds]
    degrees = links.sum(axis=-1) + ~DESIGN.adjacency.any(axis=1)
    rho, variance = (np.asarray(a)[..., None, None] for a in (state.rho, state.sigma2_spatial))
    return (degrees[..., None] * np.eye(DESIGN.n_sites) - rho * links) / variance


def noise_variances(state):
    """The error variance of each site, for a scale of 1."""
    ratio, sigma2 = (np.asarray(a)[..., None] for a in (state.mid_noise_ratio, state.sigma2))
    return sigma2 * ratio**ANATOMY.mid_sites


def effect_variances(state):
    return state.sigma2_patient[..., [0, 1, 1]]


def cluster_means(state):
    own = np.take_along_axis(state.site_effects, state.patient_labels[..., None], axis=-2)
    return DESIGN.means(state) + own


def full_means(state):
    means = cluster_means(state) + state.patient_effects @ LOADINGS.T
    return means if state.rho is None else means + state.spatial_effects


def probits(state, means):
    offsets = state.tooth_effects[..., None, :] + state.frailties @ TOOTH_LOADINGS.T
    return state.c[..., :1, None] + state.c[..., 1:, None] * means @ DESIGN.average.T + offsets


def deviation_covariance(state):
    """The covariance of μ about a cluster's means, for a scale of 1."""
    covariance = LOADINGS * effect_variances(state) @ LOADINGS.T
    return covariance if state.rho is None else covariance + np.linalg.inv(car_precision(state))


def draw_joint(rng, model, count):
    """Independent states from the prior, and the measurements that go with each."""
    state, _ = reference.draw_joint(rng, DESIGN, model, count)
    n_components, n_patients, rounded = (
        model.options.n_components,
        len(X),
        model.options.robust.rounded,
    )
    df = 2 + rng.gamma(PRIORS["df_prior"][0], 1 / PRIORS["df_prior"][1], count)
    scales = df[:, None] / rng.chisquare(df[:, None], (count, n_patients))
    sigma2_site = rng.gamma(3, PRIORS["site_effect_scale"] ** 2 / 3, (count, n_components))
    sigma2_frailty = rng.normal(0, PRIORS["frailty_scale"], (count, 2)) ** 2

    def tuning(mean, scale, *shape):
        one = initial_tuning(np.array(mean), np.array(scale))
        return jax.tree.map(lambda a: np.broadcast_to(a, (count, *shape, *a.shape)), one)

    state = state._replace(
        df=df,
        patient_scales=scales,
        sigma2_patient=rng.normal(0, PRIORS["patient_effect_scale"], (count, 2)) ** 2,
        sigma2_site=sigma2_site,
        site_effects=rng.normal(0, np.sqrt(sigma2_site)[..., None], state.site_labels.shape),
        mid_noise_ratio=rng.lognormal(0, ANATOMY_SCALE, count),
        tooth_effects=rng.normal(0, PRIORS["frailty_scale"], (count, 4)),
        sigma2_frailty=sigma2_frailty,
        frailties=rng.normal(0, np.sqrt(sigma2_frailty)[:, None], (count, n_patients, 2)),
        tuning=state.tuning._replace(
            variances=None,
            df=tuning([1.4, 0.1], [0.6, 0.3]),
            sigma2_patient=tuning([-1.7, -1.7], [1.8, 1.8]),
            sigma2_site=tuning([-1.7], [0.7], n_components),
        ),
    )
    spreads = np.sqrt(scales)[..., None]
    effects = rng.normal(0, spreads * np.sqrt(effect_variances(state))[:, None])
    state = state._replace(patient_effects=effects)
    if model.options.spatial:
        state = state._replace(link_weights=rng.lognormal(0, ANATOMY_SCALE, (count, 2)))
        root = np.linalg.cholesky(np.linalg.inv(car_precision(state)))
        effects = spreads * rng.normal(size=state.spatial_effects.shape) @ root.mT
        state = state._replace(spatial_effects=effects)
    means = full_means(state)
    latents = rng.normal(probits(state, means))
    values = rng.normal(means, spreads * np.sqrt(noise_variances(state))[:, None])
    seen = DESIGN.measured & (latents < 0)[..., DESIGN.groups]
    state = state._replace(tooth_latents=latents, unrounded=seen * values if rounded else None)
    y = SHIFT * np.expm1(values / SHIFT)
    return state, np.where(seen, np.maximum(np.round(y), 0) if rounded else y, np.nan)


def latent_values(state, y):
    """The responses on the model's scale."""
    return SHIFT * np.log1p(y / SHIFT) if state.unrounded is None else state.unrounded + 0 * y


def log_joint_of_the_robust_parts(state, y, used):
    """All of the joint density that depends on what the robust model adds."""
    scales, values = state.patient_scales[:, None], latent_values(state, y)
    means, sd = full_means(state), np.sqrt(scales * noise_variances(state))
    total = np.nansum(stats.norm.logpdf(values, means, sd))
    total += stats.norm.logpdf(state.tooth_latents, probits(state, means)).sum()
    spreads = np.sqrt(scales * effect_variances(state))
    total += stats.norm.logpdf(state.patient_effects, 0, spreads).sum()
    total += stats.invgamma.logpdf(scales, state.df / 2, scale=state.df / 2).sum()
    total += stats.gamma.logpdf(
        state.df - 2, PRIORS["df_prior"][0], scale=1 / PRIORS["df_prior"][1]
    )
    for variances, name in (
        (state.sigma2_patient, "patient_effect_scale"),
        (state.sigma2_frailty, "frailty_scale"),
    ):
        total += stats.chi2.logpdf(variances, 1, scale=PRIORS[name] ** 2).sum()
    variances = state.sigma2_site[:used]
    total += stats.gamma.logpdf(variances, 3, scale=PRIORS["site_effect_scale"] ** 2 / 3).sum()
    total += stats.norm.logpdf(state.site_effects[:used].T, 0, np.sqrt(variances)).sum()
    total += stats.norm.logpdf(state.frailties, 0, np.sqrt(state.sigma2_frailty)).sum()
    total += stats.norm.logpdf(state.tooth_effects, 0, PRIORS["frailty_scale"]).sum()
    total += stats.lognorm.logpdf([state.mid_noise_ratio, *state.link_weights], ANATOMY_SCALE).sum()
    covariance = np.linalg.inv(car_precision(state))
    for effects, scale in zip(state.spatial_effects, state.patient_scales, strict=True):
        total += stats.multivariate_normal.logpdf(effects, cov=scale * covariance)
    return total


def log_marginal(state, y, *, given_effects=False):
    """log p(unrounded values, g | m_i, τ_i, f_i) by patient, with ν and perhaps a_i summed out."""
    means, covariance, found = cluster_means(state), deviation_covariance(state), []
    if given_effects:
        means = means + state.patient_effects @ LOADINGS.T
        covariance = np.linalg.inv(car_precision(state))
    surprise = state.tooth_latents - probits(state, means)
    for errors, own, scale in zip(
        latent_values(state, y) - means, surprise, state.patient_scales, strict=True
    ):
        seen = ~np.isnan(errors)
        design = np.vstack([np.eye(DESIGN.n_sites)[seen], state.c[1] * DESIGN.average])
        noise = np.diag(np.append(scale * noise_variances(state)[seen], np.ones(4)))
        total = scale * design @ covariance @ design.T + noise
        found.append(stats.multivariate_normal.logpdf(np.append(errors[seen], own), cov=total))
    return np.array(found)


def example(rng, **options):
    """A model with a padded component, its measurements, and a state where every part matters."""
    model = make_model(n_clusters=2, max_clusters=3, max_site_clusters=3, **options)
    states, y = draw_joint(rng, model, 2000)
    varied = (np.ptp(states.patient_labels, axis=1) == 1) & ~np.isnan(y).all(axis=2).any(axis=1)
    varied &= (states.tooth_latents > 0).any(axis=(1, 2)) & (np.nan_to_num(y).max((1, 2)) < 12)
    row = np.flatnonzero(varied)[0]
    model, state = with_data(model, y[row]), jax.tree.map(lambda a: a[row], states)
    if model.options.robust.rounded:
        state = state._replace(approximation=propagation.begin(model.data._replace(teeth=None)))
    return model, y[row], state
