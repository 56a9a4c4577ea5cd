"""The updates of RPC, for your own programs. Each maps `(key, model, state)` to a state."""

from jaxclust.models.rpc.sampler import conditionals
from jaxclust.numerics.rules import under_own_rules

count_answers = under_own_rules(conditionals.count_answers)
draw_global = under_own_rules(conditionals.draw_global)
global_counts = under_own_rules(conditionals.global_counts)
label_table = under_own_rules(conditionals.label_table)
log_beta_marginal = under_own_rules(conditionals.log_beta_marginal)
log_nu_prior = under_own_rules(conditionals.log_nu_prior)
log_probability = under_own_rules(conditionals.log_probability)
update_beta = under_own_rules(conditionals.update_beta)
update_global = under_own_rules(conditionals.update_global)
update_indicators = under_own_rules(conditionals.update_indicators)
update_labels = under_own_rules(conditionals.update_labels)
update_local = under_own_rules(conditionals.update_local)
walk_beta = under_own_rules(conditionals.walk_beta)
walk_nu = under_own_rules(conditionals.walk_nu)
