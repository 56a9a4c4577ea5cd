import numpy as np

import jaxclust as jc
from jaxclust.partitions.overlap import adjusted_rand_index
from tests.inference.mixture import two_groups


def test_what_is_trusted_comes_out_the_same_on_another_seed():
    fits = [jc.sample(two_groups(), seed=seed, progress=False) for seed in range(3)]
    assert all(fits[0].diagnose().trusted.values())
    first = fits[0].summary()
    for fit in fits[1:]:
        other = fit.summary()
        error = np.sqrt(sum(table["sd"] ** 2 / table["ess_bulk"] for table in (first, other)))
        assert (abs(first["mean"] - other["mean"]) < 5 * error).all()
        assert adjusted_rand_index(fit.partition(), fits[0].partition()) >= 0.9
        assert abs(fit.waic().pointwise - fits[0].waic().pointwise).max() < 0.2
