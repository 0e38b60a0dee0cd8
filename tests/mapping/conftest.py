import pytest


@pytest.fixture
def grd(real_data):
    return next((real_data / "rome").glob("*GRD*.SAFE"))


@pytest.fixture
def slc(real_data):
    return next((real_data / "rome").glob("*SLC*.SAFE"))


@pytest.fixture
def rome_dem(real_data):
    return real_data / "rome/Rome-30m-DEM.tif"


@pytest.fixture
def two_swaths(real_data):
    return next((real_data / "sentinel1-safe").glob("*.SAFE"))
