import numpy as np
import pytest
import torch
from scipy.ndimage import convolve

from tests.helpers import randn, relative_error
from torchsar.operators import PointSpread


def test_is_circular_convolution():
    psf, x = randn(5, 7), randn(5, 7, seed=1)
    assert relative_error(PointSpread(psf)(x), convolve(x.numpy(), psf.numpy(), mode="wrap")) < 1e-12


@pytest.mark.parametrize("fine", [(16, 18), (13, 9), (8, 20)])
def test_a_point_on_the_finer_grid_gives_the_shifted_function(fine):
    """The function is known in closed form here: a few tones around an off-centre band."""
    shape, center = (8, 9), (0.4, -0.25)

    def response(rows, columns):
        along_y = sum(np.exp(2j * np.pi * cycles * rows) for cycles in range(-5, 1))
        return np.outer(along_y, sum(np.exp(2j * np.pi * cycles * columns) for cycles in range(1, 7)))

    rows, columns = ((np.arange(count) - count // 2) / count for count in shape)
    scene = torch.zeros(fine, dtype=torch.complex128)
    scene[3, 7] = 1
    image = PointSpread(response(rows, columns), grid_shape=fine, band_center=center)(scene)
    expected = response(rows - (3 - fine[0] // 2) / fine[0], columns - (7 - fine[1] // 2) / fine[1])
    assert relative_error(image, expected) < 1e-12
