import pytest
import pywt
import scipy.fft
import torch

import torchsar as ts
from tests.helpers import randn, relative_error
from torchsar.dictionaries import Cosines, Curvelets, Regions, Shapes, Spikes, Wavelets

FAMILIES = {
    "spikes": Spikes,
    "regions": Regions,
    "shapes": Shapes,
    "cosines": Cosines,
    "haar": Wavelets,
    "db2": lambda: Wavelets("db2"),
    "sym4": lambda: Wavelets("sym4"),
    "curvelets": Curvelets,
}


def atoms_of(dictionary, shape):
    """(atoms, rows, columns)."""
    pixels = torch.eye(shape[0] * shape[1], dtype=torch.float64).unflatten(1, shape)
    return dictionary.on(shape).adjoint(pixels).T.unflatten(1, shape)


@pytest.mark.parametrize("shape", [(16, 16), (13, 10), (9, 15)])
@pytest.mark.parametrize("name", FAMILIES)
def test_atoms_have_unit_norm_and_an_exact_adjoint_at_any_size(name, shape):
    norms = atoms_of(FAMILIES[name](), shape).flatten(1).norm(dim=1)
    assert relative_error(norms, torch.ones_like(norms)) < 1e-8
    assert ts.operators.adjoint_error(FAMILIES[name]().on(shape)) < 1e-10


def test_cosines_and_wavelets_are_the_standard_transforms():
    image = randn(8, 12).real
    assert (
        relative_error(Cosines().on((8, 12)).adjoint(image), scipy.fft.dctn(image.numpy(), norm="ortho").ravel())
        < 1e-12
    )
    coarse, *levels = pywt.wavedec2(image.numpy(), "haar", level=2)
    expected = torch.cat([torch.from_numpy(band).flatten() for band in (coarse, *levels[0], *levels[1])])
    assert relative_error(Wavelets("haar", 2).on((8, 12)).adjoint(image), expected) < 1e-12


def test_every_square_and_line_is_an_atom():
    atoms = atoms_of(Shapes([4], [3]), (7, 9))
    for height, width in (4, 4), (1, 3), (3, 1):
        for row, column in (0, 0), (7 - height, 9 - width):
            box = torch.zeros(7, 9)
            box[row : row + height, column : column + width] = 1
            assert (atoms * box / box.norm()).sum((1, 2)).max() == pytest.approx(1)


def test_parts_add_up_and_keep_distinct_names():
    operator = (Spikes() + Wavelets("haar") + Wavelets("db2")).on((8, 8))
    coefficients = randn(*operator.input_shape)
    parts = operator.parts(coefficients)
    assert list(parts) == ["points", "wavelets", "wavelets_2"]
    assert relative_error(parts["points"].flatten(), coefficients[:64]) < 1e-12


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Wavelets("db99"), "unknown wavelet 'db99'"),
        (lambda: Wavelets("bior2.2"), "not orthogonal"),
        (lambda: Wavelets("haar", 9), "9 levels .* at most 3"),
        (lambda: Curvelets(6), "6 levels"),
        (lambda: Shapes([40]), "square of 40 pixels is larger than the 8×12 image"),
    ],
)
def test_bad_settings(make, message):
    with pytest.raises(ts.InputError, match=message):
        make().on((8, 12))
