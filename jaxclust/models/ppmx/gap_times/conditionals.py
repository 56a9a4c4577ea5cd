"""The updates of GapTimes, for your own programs. Each maps `(key, model, state)` to a state."""

from jaxclust.models.ppmx.gap_times.kernel import conjugate_model
from jaxclust.models.ppmx.gap_times.sampler import conditionals
from jaxclust.models.ppmx.sampler.variant import Update, on_conjugate_model
from jaxclust.numerics.rules import under_own_rules


def _for_either_variant(update: Update) -> Update:
    return under_own_rules(on_conjugate_model(update, conjugate_model))


log_shape_jacobian = under_own_rules(conditionals.log_shape_jacobian)
split_or_merge = _for_either_variant(conditionals.split_or_merge)
subject_log_likelihood = under_own_rules(conditionals.subject_log_likelihood)
update_coefficients = _for_either_variant(conditionals.update_coefficients)
update_labels = _for_either_variant(conditionals.update_labels)
update_latents = _for_either_variant(conditionals.update_latents)
update_shapes = _for_either_variant(conditionals.update_shapes)
update_xi2 = under_own_rules(conditionals.update_xi2)
whitened_rows = under_own_rules(conditionals.whitened_rows)
