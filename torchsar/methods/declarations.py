"""What a method declares. The pipeline reads these, and never a method's class or name."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

from torch import nn

from torchsar.core.errors import InputError, require_count
from torchsar.data.source import Source
from torchsar.measurements.base import Measurement
from torchsar.measurements.settings import MeasurementSettings
from torchsar.products import CovarianceMap, Product
from torchsar.solvers import Solver
from torchsar.solvers.learned_dedr import Estimate

IMAGES_AND_VOLUMES = (2, 3)


@dataclass(frozen=True, kw_only=True)
class Needs:
    """What a method asks of the data and of the pipeline. The defaults suit a solver of one image at a time.

    >>> Needs(joint_channels=True).channels
    1
    """

    pulses: bool = False
    """Phase history, and not a formed image."""
    phase: bool = True
    """Complex samples, and not a detected image."""
    stack: bool = False
    """A co-registered stack with its `kz`."""
    space_axes: tuple[int, ...] = (2,)
    """What it can solve for: 2 for an image, and 3 for a volume (..., layers, rows, columns)."""
    channels: int = 1
    """The fewest channels."""
    joint_channels: bool = False
    """The channels as one problem and not as a batch. That rules out sub-apertures, which are solved as a batch."""
    whole_aperture: bool = False
    """No sub-apertures."""
    corrections: bool = True
    """Data that fit the model: `equalize` and `margin` apply, and tiles share one normalization."""
    lean_tiles: bool = False
    """Larger tiles of a formed image, with no overlap beyond its edges: fewer pixels are solved twice."""
    tile_size: Callable[[int], int] | None = None
    """From the number of channels: the side of its tiles, which then are used for any grid of twice their pixels."""
    working_images: int = 36
    """About how many complex arrays of the grid's size a solve holds at its peak."""
    kept_images: int = 6
    """About how many it takes to keep and join the result of one sub-aperture."""
    measurement: Callable[[Source, MeasurementSettings], Measurement] | None = None
    """For unknowns that are no pixels: makes their measurement from the data and the keys. It is never split."""


@dataclass(frozen=True, kw_only=True)
class Gives:
    """What a method's solution holds.

    >>> import torchsar as ts
    >>> Gives(extras={"residual": ts.products.Map()}).mean_power
    False
    """

    extras: Mapping[str, Product] = field(default_factory=dict)
    """The kind of each entry of `extras`. One that is not declared is kept as a `ts.products.PerTile`.

    These names are taken: `image`, `matched`, `x`, `y`, `format_version`, `missing`, `intensity_factor`, `azimuth` and
    `aspect` in sub-apertures, `z` and `height` in volumes, and a setting's own under `auto` or `tune`, which also takes
    `search`.
    """
    mean_power: bool = False
    """Whether `power` is each pixel's mean power, from `extras["power"]`, and not `|image|²`."""
    conventional: bool = False
    """Whether the image holds the point spread function, and so needs a gain before it can predict data."""
    estimate: str = "image"
    """What it solves for: the image, or an entry of `extras`. Only an image can be scored on hidden data."""
    erases_clutter: bool = False
    """Whether it sets the clutter to zero unasked. The command line then warns on a scene that is mostly clutter."""
    title: str | None = None
    """Of its picture; by default its name."""

    @property
    def covariance(self) -> str | None:
        """The name of its covariance map, if it declares one."""
        return next((name for name, kind in self.extras.items() if isinstance(kind, CovarianceMap)), None)

    def __post_init__(self) -> None:
        for name, kind in self.extras.items():
            if not isinstance(kind, Product):
                raise InputError(
                    f"Gives declares {name!r} as {kind!r}; it must be an instance, such as ts.products.Map()"
                )


@dataclass(frozen=True)
class Tunable:
    """A setting that `tune` and `auto` search, from `high` down to `low`, with `factor` between neighbours.

    The value chosen comes as a number or as a tensor (*batch, 1, 1), with another 1 for a volume, which
    any solver or regularizer takes too. `tune` takes `warm_start`, `trial` and `splits` from the method's first one.

    >>> Tunable(1e-4, 0.3).factor
    3.0
    """

    low: float
    high: float
    factor: float = 3.0
    _: KW_ONLY
    warm_start: Literal["image", "state"] | None = None
    """What each trial takes over from the last: its image, or its solver's whole state."""
    trial: Callable[[float], Mapping[str, Any]] = field(default_factory=lambda: lambda value: {}, repr=False)
    """The other settings for a trial at a value, such as fewer iterations."""
    noise: float | None = None
    """The noise power per sample, which `discrepancy` needs."""
    exponent: str | None = None
    """If it is the weight of an ℓp penalty, the setting that holds p. The weight then moves when p does."""
    follows: bool = False
    """Whether `tune` moves it only along with the others, because hidden samples say little of it alone."""
    splits: int = 1
    """How often `tune` may repeat each trial with other samples hidden, where they are few."""

    def __post_init__(self) -> None:
        require_count("splits", self.splits)
        if not (self.factor > 1 and 0 < self.low * self.factor <= self.high < float("inf")):
            raise InputError(f"{self!r} must have a factor above 1, and 0 < low · factor ≤ high")


@dataclass(frozen=True)
class Choice:
    """A setting that `tune` tries at each of a few `values`, starting from the first.

    Floats are chosen for each item of a batch, and may come as a tensor. Other values are chosen for all together.

    >>> Choice((1.0, 0.6)).is_numeric
    True
    """

    values: Sequence[Any]

    def __post_init__(self) -> None:
        if not isinstance(self.values, list | tuple) or not self.values:
            raise InputError(f"Choice takes a list of one value or more, got {self.values!r}")

    @property
    def is_numeric(self) -> bool:
        """Whether all of them are floats."""
        return all(isinstance(each, float) for each in self.values)


@dataclass(frozen=True, kw_only=True)
class TrainingTraits:
    """What training needs to know of a method."""

    template_solver: Callable[[], Solver] | None
    """Makes its solver before there are data, to tell which settings that has. None if it runs no solver."""
    for_denoiser: Mapping[str, Any] = field(default_factory=dict)
    """The settings under which its solver takes a denoiser as its prior."""
    wants_denoiser: bool = False
    """Whether it is made for one: training then gives it a network, and `compare` runs it only if it is named."""
    for_looks: Mapping[str, Any] = field(default_factory=dict)
    """The settings under which it takes the channels as looks at one scene."""
    network: Callable[[], nn.Module] | None = None
    """Makes a copy of the network that it comes with. Such a method learns from files by the split look."""
    recipe: tuple[str, str] | None = None
    """The options of `data` and `train` that suit it, if the usual ones do not."""
    free: tuple[str, ...] = ()
    """The settings that have no part in training, and so may differ from those of its weights."""
    stages: Callable[[Measurement], Iterator[Estimate]] | None = None
    """Gives its estimate after each stage, to train on."""
