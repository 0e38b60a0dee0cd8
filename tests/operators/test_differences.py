import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import randn
from torchsar.operators.differences import FlatDifferences, differences, differences_adjoint


@given(rows=st.integers(1, 5), columns=st.integers(1, 5))
def test_flat_differences_are_the_plain_ones(rows, columns):
    image, steps = randn(3, rows, columns), randn(3, 2, rows, columns, seed=1)
    flat, ones = FlatDifferences((rows, columns)), torch.ones(rows, columns)
    slopes = flat.differences(flat.padded(image.flatten(-2))) * flat.on_edges(ones, ones)
    assert torch.equal(flat.on_pixels(slopes), differences(image))
    assert torch.allclose(flat.adjoint(flat.on_edges(*steps.unbind(1))), differences_adjoint(steps).flatten(-2))
