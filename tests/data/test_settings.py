import jax.numpy as jnp
import numpy as np
import pytest

import jaxclust as jc
from jaxclust.data.settings import flag, integer_in_range, one_of, positive_number
from jaxclust.errors import InputError


def test_values_come_back_plain():
    values = [
        positive_number(jnp.array(0.5), "a"),
        integer_in_range(np.int8(3), "a", 3, 3),
        one_of("FDI", "a", ("auto", "fdi")),
        one_of(None, "a", ("A", None)),
        flag(np.True_, "a"),
    ]
    assert repr(values) == "[0.5, 3, 'fdi', None, True]"


@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf, True, "1", None, np.ones(2)])
def test_not_positive(value):
    with pytest.raises(InputError, match="kappa must be"):
        positive_number(value, "kappa")


@pytest.mark.parametrize("value", [0, 6, 2.5, True, "2"])
def test_not_an_integer_in_range(value):
    with pytest.raises(InputError, match="chains must be an integer from 1 to 5"):
        integer_in_range(value, "chains", 1, 5)


def test_not_a_choice():
    with pytest.raises(InputError, match="numbering must be one of.*Did you mean 'universal'"):
        one_of("univeral", "numbering", ("universal", "fdi"))
    with pytest.raises(InputError, match="spatial must be True or False"):
        flag("False", "spatial")


def test_a_whole_number_may_be_a_float():
    assert repr([integer_in_range(v, "chains") for v in (4.0, np.float32(4))]) == "[4, 4]"


@pytest.mark.parametrize(
    ("model", "size"),
    [("BAREB", "n_patients"), ("PPMx", "n"), ("GapTimes", "n_subjects"), ("RPC", "n_subjects")],
)
def test_simulations_take_whole_numbers_as_floats(model, size):
    floats, whole = (getattr(jc, model).simulate(seed=n, **{size: n}) for n in (20.0, 20))
    assert repr(floats) == repr(whole)
