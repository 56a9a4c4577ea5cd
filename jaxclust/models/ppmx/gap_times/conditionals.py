"""The updates of GapTimes, for your own programs. Each maps `(key, model, state)` to a state."""

from jaxclust.models.ppmx.gap_times.sampler import conditionals
from jaxclust.numerics.rules import under_own_rules

log_shape_jacobian = under_own_rules(conditionals.log_shape_jacobian)
split_or_merge = under_own_rules(conditionals.split_or_merge)
subject_log_likelihood = under_own_rules(conditionals.subject_log_likelihood)
update_coefficients = under_own_rules(conditionals.update_coefficients)
update_labels = under_own_rules(conditionals.update_labels)
update_latents = under_own_rules(conditionals.update_latents)
update_shapes = under_own_rules(conditionals.update_shapes)
update_xi2 = under_own_rules(conditionals.update_xi2)
whitened_rows = under_own_rules(conditionals.whitened_rows)
