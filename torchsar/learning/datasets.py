"""Examples to train on. Each is a function of its seed alone, so a run can resume or spread over processes exactly."""

import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, TypeVar

import numpy as np
import torch
from pydantic import BeforeValidator, Field
from torch import Tensor

from torchsar.core.errors import InputError, ModelWarning, require_extra
from torchsar.core.settings import Settings
from torchsar.core.tensors import as_tensor
from torchsar.data import ComplexImage, Data, Header, PhaseHistory
from torchsar.data.bands import Band
from torchsar.data.image_file import ImageFile
from torchsar.data.source import Source
from torchsar.geometry import Grid
from torchsar.io.blame import blamed_on
from torchsar.io.decoding.locations import beside
from torchsar.io.decoding.pixels import as_complex
from torchsar.io.finding import all_files, find_files
from torchsar.io.reading import open_source, read
from torchsar.linalg import matrix_maps
from torchsar.measurements.base import Generators
from torchsar.measurements.images import without_drift
from torchsar.measurements.measured import Measured
from torchsar.simulation import Scatterers, fractional_sar, scenes, simulate
from torchsar.simulation.fractional import fields
from torchsar.simulation.hard_cases import observe_for_prior
from torchsar.simulation.random_channels import observe_channels
from torchsar.simulation.random_radars import observe_terrain
from torchsar.simulation.sparse_scenes import observe_stack, observe_strip, observe_volume

T = TypeVar("T")
Scene = Literal[
    "points", "regions", "speckle", "channels", "terrain", "prior", "channel_terrain", "volumes", "stack", "stripmap"
]
TRUTH_SUFFIX = ".truth.npy"
_RESOLUTION, _SPACING = 0.375, 0.3
_TERRAINS = {"terrain": observe_terrain, "prior": observe_for_prior}
_SPARSE_SCENES: dict[str, Callable[..., tuple[Data, Grid, Tensor]]] = {
    "volumes": observe_volume,
    "stack": observe_stack,
    "stripmap": observe_strip,
}


class Example(NamedTuple):
    """Data, the grid to image them on if it is fixed, and the true image or power map if it is known."""

    data: Data | Measured
    grid: Grid | None
    truth: Tensor | None
    other_look: ComplexImage | None = None
    """The same scene under independent speckle."""
    batch: int | None = None
    """If it is a batch, the examples along its first axis."""
    covariance: Tensor | None = None
    """The true one of its channels."""

    def generators(self, seeds: Sequence[int]) -> Generators:
        """From a seed for each of its examples, so that each hides in a batch what it would hide alone."""
        return [np.random.default_rng(seed) for seed in seeds] if self.batch else np.random.default_rng(seeds[0])


def varied_size(random: np.random.Generator, size: int) -> tuple[int, int]:
    """The side and the number of an example's images: two, or one large one, whose middle is far from any border."""
    return (size, 2) if random.random() < 0.65 else (size * 7 // 4, 1)


def _as_range(snr: Any) -> Any:
    return (snr, snr) if isinstance(snr, int | float) else snr


class Simulated(Settings):
    """The keys under `data` that describe simulated scenes."""

    scene: Scene
    size: int = Field(ge=16)
    snr: Annotated[tuple[float, float] | None, BeforeValidator(_as_range)] = None
    missing_pulses: float = Field(0.0, ge=0, lt=1)

    @property
    def loss(self) -> Literal["complex", "log_power", "power"]:
        """The loss that suits these scenes."""
        if self.scene in (*_TERRAINS, "channel_terrain"):
            return "power"
        return "log_power" if self.scene == "speckle" else "complex"

    def draw(self, seeds: Sequence[int], held_out: bool = False, numbers: Sequence[int] = ()) -> list[Example]:
        """The examples for these seeds."""
        return [self.example(seed) for seed in seeds]

    def example(self, seed: int) -> Example:
        """One scene. Its seed also decides the pattern of its noise, and the order in which pulses go missing."""
        random = np.random.default_rng([seed, 1])
        if self.scene == "channel_terrain":
            image, covariance = observe_channels(random, self.size)
            return Example(image, image.grid, matrix_maps.diagonal(covariance), covariance=covariance)
        if self.scene in _TERRAINS:
            data, power = _TERRAINS[self.scene](random, *varied_size(random, self.size))
            return Example(data, Grid(power.shape[-2:], 1.0), power)
        if self.snr is None:
            raise InputError(f"data.scene={self.scene} needs data.snr")
        snr = random.uniform(min(self.snr), max(self.snr))
        if self.scene == "speckle":
            power = fields(self.size, seed, points=0)
            return Example(fractional_sar(power, range_width=2, azimuth_width=3, snr=snr, seed=seed), None, power)
        if self.scene in _SPARSE_SCENES:
            return Example(*_SPARSE_SCENES[self.scene](self.size, seed, snr, self.missing_pulses))
        grid, geometry = Grid(self.size, _SPACING), scenes.square_band(_RESOLUTION, self.size)
        if self.scene == "regions":
            truth = scenes.smooth_patches(geometry, grid, seed)
        else:
            truth = scenes.scattered_points(self.size, seed)
        if self.scene != "channels":
            return Example(
                simulate(
                    Scatterers.on_grid(truth, grid), geometry, snr=snr, missing_pulses=self.missing_pulses, seed=seed
                ),
                grid,
                truth,
            )
        truths = torch.stack([truth, scenes.with_random_phase(truth.abs().numpy(), random)])
        parts = [
            simulate(
                Scatterers.on_grid(each, grid),
                geometry,
                snr=snr,
                missing_pulses=self.missing_pulses,
                seed=2 * seed + index,
            )
            for index, each in enumerate(truths)
        ]
        samples, masks = torch.stack([part.samples for part in parts]), torch.stack([part.present for part in parts])
        return Example(PhaseHistory(samples, geometry, masks), grid, truths)


def usable(files: Iterable[Path], attempt: Callable[[Path], T]) -> list[tuple[Path, T]]:
    """Each file with what `attempt` makes of it. A bad one is found now and left out, and does not end a long run."""
    results, errors = [], []
    for file in files:
        try:
            results.append((file, attempt(file)))
        except InputError as error:
            errors.append(error)
    if errors and not results:
        raise errors[0]
    for each in errors:
        warnings.warn(f"left out of the training: {each}", ModelWarning, stacklevel=2)
    return results


def training_files(paths: Sequence[str]) -> list[Path]:
    """Every file that training on these paths reads."""
    files = all_files(paths)
    truths = (beside(file, file.name + TRUTH_SUFFIX) for file in files)
    return [file for file in dict.fromkeys([*files, *truths]) if isinstance(file, Path) and os.access(file, os.R_OK)]


class Pairs:
    """The user's files as a dataset: each `NAME` whole and on its own, with the `NAME.truth.npy` beside it."""

    def __init__(self, paths: Sequence[str], options: dict[str, Any]) -> None:
        self.files = [file for file in find_files(paths) if not file.name.endswith(TRUTH_SUFFIX)]
        self.options = options
        for file in self.files:
            if beside(file, file.name + TRUTH_SUFFIX) is None:
                raise InputError(
                    f"{file} has no {file.name}{TRUTH_SUFFIX} beside it; with no truth, use torchsar compare"
                )

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, index: int) -> tuple[Data, Tensor]:
        file = self.files[index]
        return read(file, **self.options), read_truth(file.with_name(file.name + TRUTH_SUFFIX))


def read_truth(path: Path) -> Tensor:
    """A complex image, or a real map of power, exactly as it is stored."""
    with blamed_on(path):
        values = np.load(path, allow_pickle=False)
        if values.ndim not in (2, 3) or not np.isfinite(values).all():
            raise InputError("a truth must be an image of finite numbers")
        if (
            values.dtype.kind != "c"
            and values.ndim == 3
            and 2 in (values.shape[0], values.shape[-1])
            and (values < 0).any()
        ):
            values = as_complex(values if values.shape[-1] == 2 else np.moveaxis(values, 0, -1))
        return as_tensor("truth", values)


class Files:
    """The user's files. Each formed image is an example of its own; phase history is read as one aperture.

    An image `NAME` may have its true reflectivity beside it, as `NAME.truth.npy`.
    """

    loss: Literal["hidden"] = "hidden"

    def __init__(
        self, paths: Sequence[str], crop: int | None, options: dict[str, Any], *, for_training: bool = True
    ) -> None:
        files = [file for file in find_files(paths) if not file.name.endswith(TRUTH_SUFFIX)]
        self.crop, self.options = crop, options
        self._load = lru_cache(maxsize=256)(self._load_image)
        kinds = dict(usable(files, lambda file: _is_image(open_source(file, **options))))
        if len(set(kinds.values())) > 1:
            raise InputError("the files mix phase history with formed images; train on one kind at a time")
        self.pulses = read(list(kinds), **options) if not all(kinds.values()) else None
        self.files = list(kinds) if self.pulses is not None else [file for file, _ in usable(kinds, self._check)]
        self.is_split = for_training and len(self.files) >= 5

    def draw(self, seeds: Sequence[int], held_out: bool = False, numbers: Sequence[int] = ()) -> list[Example]:
        """With five files or more to train on, every fifth is `held_out` from training. Those are taken in turn."""
        if self.pulses is not None:
            return [Example(self.pulses, None, None) for _ in seeds]
        pool = [file for index, file in enumerate(self.files) if not self.is_split or (index % 5 == 4) == held_out]
        drawn = [int(np.random.default_rng(seed).integers(len(pool))) for seed in seeds]
        places = numbers if held_out and numbers else drawn
        return [self._augment(*self._load(pool[at % len(pool)]), seed) for at, seed in zip(places, seeds, strict=True)]

    def _check(self, file: Path) -> None:
        self._load(file)

    def _load_image(self, file: Path) -> tuple[ComplexImage, Tensor | None]:
        image, truth = read(file, **self.options), beside(file, file.name + TRUTH_SUFFIX)
        assert isinstance(image, ComplexImage)
        known = read_truth(truth) if isinstance(truth, Path) else None
        if known is not None and known.shape != image.samples.shape:
            raise InputError(f"{truth} has shape {tuple(known.shape)} but its image has {tuple(image.samples.shape)}")
        if not any(band.bend or band.bursts for band in image.bands):
            return image, known
        # A flipped crop can follow a drift, but no bend.
        steady = ComplexImage(
            without_drift(image, image.samples), image.spacing, (image.bands[0].steady, image.bands[1].steady)
        )
        return steady, without_drift(image, known) if known is not None and known.is_complex() else known

    def _augment(self, image: ComplexImage, truth: Tensor | None, seed: int) -> Example:
        """A random crop and random flips. A flip mirrors the spectrum too."""
        require_extra("torchvision", "train", "training on images")
        from torchvision.transforms import v2  # slow to import

        rows, columns = image.grid.shape
        size = min(self.crop or rows, rows), min(self.crop or columns, columns)
        places = torch.stack(torch.meshgrid(torch.arange(rows), torch.arange(columns), indexing="ij"))
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            places = v2.Compose([v2.RandomCrop(size), v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()])(places)
        down, across = places[0, :, 0], places[1, 0]
        along_x, along_y = _moved(image.bands[0], across, columns), _moved(image.bands[1], down, rows)
        present = None if image.mask is None else image.mask[..., down[:, None], across]
        pixels, header = image.samples[..., down[:, None], across], Header(detection=image.header.detection)
        part = ComplexImage(pixels, image.spacing, (along_x, along_y), mask=present, header=header)
        return Example(part, None, None if truth is None else truth[..., down[:, None], across])


def _is_image(source: Source) -> bool:
    """One that may be cropped and flipped."""
    return isinstance(source, ImageFile) and not source.header.kz


def _moved(band: Band, pixels: Tensor, count: int) -> Band:
    """The band of the pixels taken, in their order, from an axis of `count`."""
    band = band.shifted(int(pixels[len(pixels) // 2]) - count // 2)
    if pixels[0] <= pixels[-1]:
        return band
    return Band(
        band.width, -band.center, band.window if isinstance(band.window, str) else band.window[::-1], band.drift
    )
