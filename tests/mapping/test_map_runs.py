"""A run with `map=true`: its keys, what it reads, and what it refuses or replaces."""

from pathlib import Path

import numpy as np
import pytest

from tests.helpers import arrays
from tests.mapping.products import Map, write_dem
from torchsar.io.earth import coordinates

ALPS = "input.bounds=[11.1,46.56,11.12,46.57]", "input.channel=VH", "method=matched"


def test_a_crop_reads_only_what_its_bounds_need(real_data, cli):
    scene, dem = real_data / "terrain/envisat.h5", real_data / "terrain/envisat_dem.tif"
    keys, bounds = (scene, "method=matched", "map=true", f"dem={dem}"), (-115.62, 34.82, -115.61, 34.825)
    cli("reconstruct", *keys, "output=whole")
    cli("reconstruct", *keys, f"input.bounds={list(bounds)}".replace(" ", ""), "output=part")
    whole, part, inside = Map("whole/map.tiff"), Map("part/map.tiff"), np.add(bounds, [5e-4, 5e-4, -5e-4, -5e-4])
    places = coordinates.lattice_in(tuple(inside))
    assert part.at(*places) == pytest.approx(whole.at(*places), abs=0.05)
    assert arrays("part")["power"].size < 0.1 * 500**2
    assert part.bands[0].size < 0.02 * whole.bands[0].size
    assert "misses the image" in cli("reconstruct", *keys, "input.bounds=[10,10,11,11]", fails=True)
    assert "[west,south,east,north]" in cli("reconstruct", *keys, "input.bounds=[10,12,11,11]", fails=True)


def test_a_huge_image_is_read_only_on_its_dem(grd, rome_dem, cli):
    printed = cli("reconstruct", grd, "method=matched", "map=true", f"dem={rome_dem}", "input.looks=4", "output=out")
    assert "only they are read" in printed
    assert arrays("out")["power"].size < 1400**2
    assert "EGM96" in printed
    assert "typically 30 m" in printed


def test_mistakes_are_refused_before_the_solve(real_data, rome_dem, cli):
    envisat, chip = real_data / "terrain/envisat.h5", next((real_data / "mstar").glob("T72*"))
    Path("text.tif").write_text("no raster")
    Path("cut.tif").write_bytes(write_dem(Path("cut.tif"), np.ones((99, 99)), -116, 35, 0.01).read_bytes()[:2000])
    for words, message in (
        ((envisat, f"dem={rome_dem}"), "the DEM misses the scene"),
        ((envisat, "dem=absent.tif"), "no such file"),
        ((envisat, "dem=text.tif"), "is no DEM"),
        ((envisat, "dem=cut.tif"), "cut.tif: its heights cannot be read"),
        ((envisat, "dem=."), "gdalbuildvrt"),
        ((envisat, "dem=[a.tif,b.tif]"), "gdalbuildvrt"),
        ((envisat, f"dem={real_data}/detected/flood_db.tif"), "bands, and a DEM one"),
        ((envisat, "geoid=true"), "geoid must be"),
        ((envisat, "geoid=4850"), "geoid must be"),
        ((envisat, "input.dem=cut.tif"), "set dem="),
        ((real_data / "more/cropped_sicd_040.nitf",), "geometry is incomplete"),
        ((envisat, "map_crs=EPSG:4326"), "is not projected"),
        ((envisat, "map_crs=mercator"), "unknown coordinate system"),
        ((envisat, "map_spacing=0.01"), "raise map_spacing"),
        ((chip,), "needs an orbit, a map grid or control points"),
        ((real_data / "detected/flood_db.tif", f"dem={rome_dem}"), "dem needs the radar's orbit"),
        ((real_data / "gotcha",), "need a vendor's image"),
    ):
        assert message in cli("enhance", *words, "map=true", "output=out", fails=True)
    assert not Path("out").exists()


def test_help_for_enhance_has_its_users_keys(capsys):
    from torchsar.cli import main

    with pytest.raises(SystemExit):
        main(["enhance", "--help"])
    printed = capsys.readouterr().out
    assert all(key in printed for key in ("calibrate", "map_crs", "dem", "input.bounds"))
    assert not any(key in printed for key in ("method.weight", "subapertures", "hqs"))


def test_a_joint_map_replaces_only_its_own_and_goes_with_its_swaths(two_swaths, cli):
    Path("other.SAFE").symlink_to(two_swaths)
    cli("enhance", two_swaths, *ALPS, "map=true", "output=out")
    before = Path("out/map.tiff").read_bytes()
    assert "already holds map.tiff" in cli("enhance", "other.SAFE", *ALPS, "map=true", "output=out", fails=True)
    assert Path("out/map.tiff").read_bytes() == before
    assert not list(Path("out").glob("other*"))
    cli("enhance", two_swaths, *ALPS, "overwrite=true", "output=out")
    assert all(each.is_dir() for each in Path("out").iterdir())
