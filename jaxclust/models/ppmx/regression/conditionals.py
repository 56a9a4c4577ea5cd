"""The updates of PPMx, for your own programs. Each maps `(key, model, state)` to a state."""

from jaxclust.models.ppmx.regression.sampler import conditionals
from jaxclust.numerics.rules import under_own_rules

cluster_posterior = under_own_rules(conditionals.cluster_posterior)
split_or_merge = under_own_rules(conditionals.split_or_merge)
update_labels = under_own_rules(conditionals.update_labels)
update_parameters = under_own_rules(conditionals.update_parameters)
