import numpy as np
import pytest

import torchsar as ts
from tests.helpers import LIGHT


@pytest.mark.parametrize("look", [0, 90, 180, -90])
def test_resolution_and_extent_follow_the_textbook(look):
    geometry = ts.simulation.circular_aperture(azimuth=(look - 1, look + 1), elevation=60, pulses=200, frequencies=100)
    in_range, across = LIGHT / (2 * 500e6 * 0.5), LIGHT / (2 * 10e9 * 0.5 * np.radians(2))
    order = 1 if look % 180 == 0 else -1
    assert geometry.resolution[::order] == pytest.approx((in_range, across), rel=0.03)
    assert geometry.unambiguous_extent[::order] == pytest.approx((100 * in_range, 200 * across), rel=1e-3)
    assert (geometry.azimuth.diff() > 0).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (((0, 4), 1), "shape"),
        (((2.5, 4), 1), "shape"),
        (((1, 2, 3, 4), 1), "shape"),
        ((4, -1), "spacing"),
        ((4, "a"), "spacing"),
    ],
)
def test_bad_grids(arguments, message):
    with pytest.raises(ts.InputError, match=f"grid.{message}"):
        ts.Grid(*arguments)


@pytest.mark.parametrize(("pulses", "frequencies"), [(360, 400), (36000, 8)])
def test_a_full_circle_folds_at_the_shorter_length(pulses, frequencies):
    geometry = ts.simulation.circular_aperture(azimuth=(0, 360), elevation=60, pulses=pulses, frequencies=frequencies)
    shorter = min(frequencies * LIGHT / 500e6, pulses * LIGHT / (10e9 * 2 * np.pi))
    assert geometry.unambiguous_extent == pytest.approx((shorter, shorter), rel=0.01)
