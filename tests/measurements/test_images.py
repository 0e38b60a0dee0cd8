import numpy as np
import pytest

import torchsar as ts
from tests.helpers import randn
from torchsar.measurements.images import ImageMeasurement


def test_what_is_hidden_of_an_image_does_not_reach_the_solver():
    image = ts.ComplexImage(randn(16, 16), 1, ts.Band(0.8, window="taylor"))
    seen, hidden = ImageMeasurement.of(image, image.grid, image.samples).hide(0.3, np.random.default_rng(0))
    for values in (seen.samples, seen.reference):
        assert hidden.operator(values).abs().max() < 1e-12
    assert hidden.count / (hidden.count + seen.count) == pytest.approx(0.3, abs=0.01)
