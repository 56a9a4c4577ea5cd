"""BAREB's conditional updates, for use in your own samplers.

Each update maps `(key, model, state)` to a new state, or to a `Moved` if it is a Metropolis step.
"""

from jaxclust.models.bareb.sampler import conditionals
from jaxclust.models.bareb.sampler.noise import paper
from jaxclust.numerics.rules import under_own_rules

coefficient_system = under_own_rules(conditionals.coefficient_system)
patient_mask = under_own_rules(conditionals.patient_mask)
probit_conditional = under_own_rules(conditionals.probit_conditional)
unconstrain_variances = under_own_rules(paper.unconstrain_variances)
update_c = under_own_rules(conditionals.update_c)
update_coefficients = under_own_rules(conditionals.update_coefficients)
update_patient_labels = under_own_rules(conditionals.update_patient_labels)
update_sigma2 = under_own_rules(paper.update_sigma2)
update_sigma2_spatial = under_own_rules(paper.update_sigma2_spatial)
update_spatial_effects = under_own_rules(conditionals.update_spatial_effects)
update_theta_beta = under_own_rules(conditionals.update_theta_beta)
update_theta_gamma = under_own_rules(conditionals.update_theta_gamma)
update_tooth_latents = under_own_rules(conditionals.update_tooth_latents)
update_variances = under_own_rules(paper.update_variances)
update_weights = under_own_rules(conditionals.update_weights)
