"""Truncated and altered files end in data or in one clear error: never in a crash, a hang or a huge allocation."""

import resource
from pathlib import Path

import h5py
import numpy as np
import psutil
import pytest
import tifffile
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import torchsar as ts
from tests.helpers import point_data, save_npz
from tests.io.files import write_gotcha, write_mstar, write_npy
from tests.io.nga import write_cphd, write_sicd
from tests.io.test_images import IMAGE, WRITERS
from torchsar.io.blame import UNFORESEEN
from torchsar.io.readers import mstar

DATA = point_data(pulses=8, frequencies=8)
MAKERS = {
    **{
        name: WRITERS[name]
        for name in ("npy", "tiff", "tiff, compressed tiles", "matlab", "matlab 4", "matlab 7.3", "nisar")
    },
    "gotcha": lambda path: write_gotcha(path, DATA),
    "mstar": lambda path: write_mstar(path, IMAGE),
    "npz": lambda path: save_npz(path, DATA),
    "cphd": lambda path: write_cphd(path, DATA),
    "sicd": None,
    "nisar l0b": None,
}


def write_short_l0b(path, real):
    """The first 40 pulses, and what the reader needs of the rest."""
    with h5py.File(real) as source, h5py.File(path, "w") as target:

        def copy(name, item):
            if isinstance(item, h5py.Dataset) and any(each in name for each in ("swaths", "orbit", "lookDirection")):
                target[name] = item[:40] if "swaths" in name and item.shape[:1] == (1000,) else item[()]
                target[name].attrs.update({"units": item.attrs["units"]} if "units" in item.attrs else {})

        source.visititems(copy)


@pytest.fixture(params=MAKERS)
def whole(request, tmp_path):
    path = tmp_path / "whole.npz"
    if request.param == "sicd":
        write_sicd(path, request.getfixturevalue("real_data") / "xml" / "example-sicd-1.3.0.xml", "RE16I_IM16I")
    elif request.param == "nisar l0b":
        write_short_l0b(path, request.getfixturevalue("real_data") / "stripmap/alos_raw.h5")
    else:
        MAKERS[request.param](path)
    return path


@pytest.fixture(autouse=True)
def memory_cap():
    limits = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**30, limits[1]))
    yield
    resource.setrlimit(resource.RLIMIT_AS, limits)


def outcome(path: Path, content):
    path.write_bytes(content)
    try:
        assert ts.read(path).samples.isfinite().all()
    except ts.InputError as error:
        assert "\n" not in str(error)
        assert UNFORESEEN not in str(error)
        return str(error)
    return None


reusing_fixtures = settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=40)


@reusing_fixtures
@given(kept=st.floats(0, 0.97))
def test_truncated(whole, tmp_path, kept):
    content = whole.read_bytes()
    assert outcome(tmp_path / "cut", content[: int(kept * len(content))])


@reusing_fixtures
@given(seed=st.integers(0, 10**6), reach=st.sampled_from([300, 2000, 10**6]))
def test_altered(whole, tmp_path, seed, reach):
    random, altered = np.random.default_rng(seed), bytearray(whole.read_bytes())
    for place in random.integers(0, min(reach, len(altered)), 4):
        altered[place] = random.choice([0, 57, 127, 255, random.integers(256)])
    message = outcome(tmp_path / "altered", altered)
    assert message is None or message.startswith(f"{tmp_path / 'altered'}: ")


@pytest.mark.parametrize("bug", [lambda *_: {}["rows"], lambda *_: np.ones(3).reshape(2), lambda *_: None + 1])
def test_a_bug_in_a_reader_is_not_blamed_on_the_file(tmp_path, monkeypatch, bug):
    monkeypatch.setattr(mstar, "read", bug)
    MAKERS["mstar"](tmp_path / "chip")
    with pytest.raises(ts.InputError, match="a bug to report"):
        ts.read(tmp_path / "chip")


def test_a_tiff_that_claims_thousands_of_bands_is_refused_at_once(tmp_path):
    MAKERS["tiff, compressed tiles"](tmp_path / "a")
    with tifffile.TiffFile(tmp_path / "a", mode="r+") as file:
        file.pages[0].tags["SamplesPerPixel"].overwrite(65281)
    assert "65281 bands" in outcome(tmp_path / "b", (tmp_path / "a").read_bytes())


CLAIMS = {
    "npy": (WRITERS["npy"], b"(36, 40), }          ", b"(3600000, 4000000), }"),
    "mstar": (MAKERS["mstar"], b"NumberOfRows= 36\nBand", b"NumberOfRows= 9e9\nBand"),
    "cphd": (MAKERS["cphd"], b"NumVectors>8<", b"NumVectors>9<"),
    "matlab": (MAKERS["gotcha"], np.int32([8, 8, 8]).tobytes(), np.int32([8, 2**30, 2**30]).tobytes()),
    "tiff": (
        WRITERS["tiff"],
        b"\x01\x01\x00\x04\x00\x00\x00\x01\x00\x00\x00\x24",
        b"\x01\x01\x00\x04\x00\x00\x00\x01\x7f\x00\x00\x24",
    ),
}


@pytest.mark.parametrize("name", CLAIMS)
def test_a_header_that_claims_more_than_there_is(tmp_path, name):
    write, honest, claim = CLAIMS[name]
    write(tmp_path / "a")
    content = (tmp_path / "a").read_bytes()
    assert honest in content
    assert outcome(tmp_path / "a", content.replace(honest, claim, 1))


def test_an_empty_image(tmp_path):
    assert "shape" in outcome(tmp_path / "a", write_npy(tmp_path / "a", np.zeros((0, 5), complex)).read_bytes())
