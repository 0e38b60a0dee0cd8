import pytest
import tifffile
from scipy.io import loadmat

import torchsar as ts
from tests.helpers import point_data, relative_error


def test_results_in_tiff_and_matlab(tmp_path):
    result = ts.reconstruct(point_data(elevation=[30, 31]), "joint")
    with pytest.warns(ts.ModelWarning, match="the input has no place on the map, so the TIFFs have none"):
        result.save(tmp_path / "out", export=["tiff", "mat"])
    assert relative_error(tifffile.imread(tmp_path / "out/result.tiff"), result.image) == 0
    assert relative_error(loadmat(tmp_path / "out/result.mat")["image"], result.image) == 0
