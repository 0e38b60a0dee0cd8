import numpy as np
import pytest
import torch
from sarkit.verification import SicdConsistency

import torchsar as ts
from tests.io.nga import SICDS, by_sarpy, failures, write_sicd


@pytest.mark.parametrize("name", [*SICDS, "AMP8I_PHS8I"])
def test_a_written_sicd_keeps_its_place_and_its_validity(cli, real_data, tmp_path, name):
    source = real_data / "sicd" / name
    if name not in SICDS:
        source = write_sicd(
            tmp_path / "a.ntf", real_data / "xml" / "example-sicd-1.3.0.xml", name, table=np.arange(256.0)
        )
    cli("reconstruct", source, "output=whole")
    cli("reconstruct", source, "input.rows=[1,5]", "grid.shape=[2,3]", "output=part")
    (_, original), (pixels, whole), (_, part) = map(by_sarpy, (source, "whole/result.nitf", "part/result.nitf"))
    with np.load("whole/result.npz") as result:
        assert np.array_equal(pixels, result["image"])
    assert whole.ImageFormation.Processings[-1].Parameters["method"] == "point"
    assert whole.GeoData.SCP.to_dict() == part.GeoData.SCP.to_dict() == original.GeoData.SCP.to_dict()
    assert part.ImageData.FirstRow == original.ImageData.FirstRow + 2
    assert part.ImageData.FirstCol == original.ImageData.FirstCol + original.ImageData.NumCols // 2 - 1
    assert torch.equal(ts.read("whole/result.nitf").samples, torch.from_numpy(pixels))
    if name not in (SICDS[1], SICDS[3]):  # sarkit has no schema for these versions
        assert failures(SicdConsistency, "whole/result.nitf") <= failures(SicdConsistency, source)


@pytest.mark.parametrize("name", ["sicd_50x50.nitf", "cropped_sicd_120.nitf", "example"])
def test_a_written_sicd_drops_its_calibration_and_names_its_maker(cli, real_data, tmp_path, name):
    source = real_data / "sicd" / name
    if name == "example":
        source = write_sicd(tmp_path / "a.ntf", real_data / "xml" / "example-sicd-1.3.0.xml", "RE32F_IM32F")
        assert by_sarpy(source)[1].Radiometric is not None
    cli("reconstruct", source, "output=out")
    written = by_sarpy("out/result.nitf")[1]
    assert written.Radiometric is None
    assert written.ImageCreation.Application.startswith("torchsar")
    assert abs(written.ImageCreation.DateTime - np.datetime64("now")) < np.timedelta64(1, "h")
