"""The updates of PPMx, for your own programs. Each maps `(key, model, state)` to a state."""

from jax import Array

from jaxclust.models.ppmx.regression.kernel import conjugate_model, variant_of
from jaxclust.models.ppmx.regression.sampler import conditionals
from jaxclust.models.ppmx.regression.sampler.state import RegressionModel, State
from jaxclust.models.ppmx.sampler.variant import on_conjugate_model
from jaxclust.numerics.rules import under_own_rules

cluster_posterior = under_own_rules(conditionals.cluster_posterior)
split_or_merge = under_own_rules(on_conjugate_model(conditionals.split_or_merge, conjugate_model))
update_parameters = under_own_rules(
    on_conjugate_model(conditionals.update_parameters, conjugate_model)
)


@under_own_rules
def update_labels(key: Array, model: RegressionModel, state: State) -> State:
    """Draw every item's label. The paper's variant integrates β and σ² out to do so."""
    return variant_of(model.options).update_labels(key, model, state)
