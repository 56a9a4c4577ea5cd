"""The updates of BAREB, for your own programs. Each maps `(key, model, state)` to a state."""

from jaxclust.models.bareb.sampler.conditionals import (
    coefficient_system,
    patient_mask,
    probit_conditional,
    update_c,
    update_coefficients,
    update_patient_labels,
    update_spatial_effects,
    update_theta_beta,
    update_theta_gamma,
    update_tooth_latents,
    update_weights,
)
from jaxclust.models.bareb.sampler.noise.paper import (
    unconstrain_variances,
    update_sigma2,
    update_sigma2_spatial,
    update_variances,
)

__all__ = [
    "coefficient_system",
    "patient_mask",
    "probit_conditional",
    "unconstrain_variances",
    "update_c",
    "update_coefficients",
    "update_patient_labels",
    "update_sigma2",
    "update_sigma2_spatial",
    "update_spatial_effects",
    "update_theta_beta",
    "update_theta_gamma",
    "update_tooth_latents",
    "update_variances",
    "update_weights",
]
