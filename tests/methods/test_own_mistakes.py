"""What a method from outside the package may get wrong is named, and never passes in silence."""

import json

import numpy as np
import pytest
import torch

import torchsar as ts
from tests.helpers import randn
from torchsar.methods import Gives, Method, Tunable
from torchsar.products import Curve, ImagePart, Map, PointTable, Scalar

IMAGE, TILES = ts.ComplexImage(randn(32, 32), 1.0, ts.Band()), {"size": 20, "overlap": 4}


def own(extras=lambda image: {}, form=lambda image, weight: image * weight, gives=Gives, tunes=None):
    class Own(Method):
        weight: float = 0.5

        def gives(self):
            return gives()

        def tunes(self):
            return tunes or {"weight": Tunable(0.1, 1)}

        def solve(self, measurement, progress):
            return ts.Solution.direct(form(measurement.reference, self.weight), extras(measurement.reference))

    return Own


def declaring(**kinds):
    return lambda: Gives(extras=kinds)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (own(gives=dict), "must return a ts.methods.Gives"),
        (own(gives=declaring(left=Map)), "must be an instance"),
        (own(tunes={"weight": (0.1, 1)}), "Tunable"),
        (own(tunes={"wieght": Tunable(0.1, 1)}), "did you mean 'weight'"),
        (own(form=lambda image, _: np.asarray(image)), "must be a tensor"),
        (own(form=lambda image, _: image * torch.nan), "NaN or infinity in 1024 pixels"),
        (own(lambda image: {"count": 3.0}), "as a float"),
        (own(lambda image: {"power": image.abs()}), "mean_power=True"),
        (own(lambda image: {"mapp": image}, gives=declaring(map=Map())), "but declares 'map'"),
        (own(lambda image: {"peaks": torch.ones(2, 3)}, gives=declaring(peaks=PointTable())), "for each point"),
    ],
)
def test_a_mistake_is_named(method, message):
    with pytest.raises(ts.InputError, match=message):
        ts.reconstruct(IMAGE, method)


def test_an_extra_is_not_overwritten_by_the_searchs():
    with pytest.raises(ts.InputError, match="rename it"):
        ts.reconstruct(IMAGE, own(lambda image: {"weight": torch.ones(())}), weight="auto")


def test_a_search_stays_within_its_range():
    method = own(tunes={"weight": Tunable(1.5, 10, factor=2)})
    assert ts.reconstruct(IMAGE, method, weight="auto").extras["weight_path"].tolist() == [10, 5, 2.5]


def test_tiles_join_complex_numbers_uneven_curves_and_empty_tables(tmp_path):
    lengths = iter(range(1, 100))
    method = own(
        lambda _: {"method": torch.tensor(2j), "curve": torch.ones(next(lengths)), "peaks": torch.tensor([])},
        gives=declaring(method=Scalar(reported=True), curve=Curve(), peaks=PointTable()),
    )
    result = ts.reconstruct(IMAGE, method, tiles=TILES)
    assert (result.extras["method"], result.extras["curve"].tolist()) == (2j, [1] * 9)
    assert result.extras["peaks"].shape == (0, 2)
    assert "method 0+2j" in result.summary()
    result.save(tmp_path / "out")
    assert json.loads((tmp_path / "out/report.json").read_text())["method"]["name"] == "own"


def test_a_lone_part_of_the_image_is_shown_unless_it_is_all_of_it():
    for factor, titles in ((0.1, {"own", "rest"}), (0.5, {"own"})):
        method = own(lambda image, factor=factor: {"rest": factor * image}, gives=declaring(rest=ImagePart("rest")))
        assert {each.get_title() for each in ts.reconstruct(IMAGE, method).preview().axes} - {
            "",
            "matched filter",
        } == titles


def test_the_report_has_the_trained_value_and_a_lack_of_gradient_is_said():
    keys, pairs = {"steps": 2, "batch_size": 1, "examples": 1}, [(IMAGE, IMAGE.samples)]
    ts.learning.fit(model := ts.learning.Trainable(own()), pairs, **keys)
    assert model(IMAGE).report()["method"]["weight"] == model.values()["weight"][0] != 0.5
    with pytest.warns(ts.ModelWarning, match="no parameter has a gradient"):
        ts.learning.fit(
            ts.learning.Trainable(own(form=lambda image, weight: image * (image.abs() > weight))), pairs, **keys
        )
