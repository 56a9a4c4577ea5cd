import numpy as np
import pytest

from jaxclust.data.collinearity import require_independent
from jaxclust.errors import InputError


@pytest.mark.parametrize("scales", [1, [1e-200, 1, 1e200, 1e-9]])
def test_only_the_columns_involved_are_named_in_any_units(scales):
    matrix = np.random.default_rng(0).normal(size=(30, 4)) + [0, 1e9, 0, 0]
    require_independent(matrix * scales, "abcd")
    matrix[:, 3] = 7 + matrix[:, 0] - 2 * matrix[:, 2]
    with pytest.raises(InputError, match="'d' is collinear with 'a' and 'c',"):
        require_independent(matrix * scales, "abcd")


@pytest.mark.parametrize("values", [[0, 0, 0], [0.3, 0.1 + 0.2, 0.3]])
def test_constant(values):
    with pytest.raises(InputError, match="'b' is constant"):
        require_independent(np.column_stack([[1.0, 2, 4], values]), "ab")


def test_too_few_rows():
    with pytest.raises(InputError, match="only 3 patients"):
        require_independent(np.eye(3), "abc", unit="patient")
