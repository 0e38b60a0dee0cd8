"""The stripmap model: from a scene to raw echoes."""

import copy
import math
import warnings
from collections.abc import Sequence
from functools import partial

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import pad

from torchsar.core.errors import InputError, ModelWarning, require_count
from torchsar.core.memory import require_memory
from torchsar.core.tensors import as_pair
from torchsar.data.samples import as_mask
from torchsar.geometry import Grid
from torchsar.geometry.stripmap import DIMMING_SWATHS, StripmapRadar, focused_swath, pulses_per_row
from torchsar.kernels.fourier import Window, down_columns
from torchsar.linalg.complex import complex_dtype
from torchsar.operators.autograd import apply_linear
from torchsar.operators.base import LinearOperator
from torchsar.operators.chirp_scaling import ChirpScaling, Screens
from torchsar.operators.storage import TensorStore

_CACHED_ENTRIES = 2**17  # a block of Doppler bins stays in the CPU's cache from one screen to the next
_SAME_SPACING = 1e-3
_WORKING_ARRAYS = 6


class Stripmap(LinearOperator):
    """The echoes (pulses, samples) of `shape` that `radar` records of a scene, by inverse chirp scaling.

    A pixel of amplitude `a` gives samples of size `|a|` while it is in the beam, with its range migration; the adjoint
    is the matched filter. `grid` is any window of `radar.grid(*shape)`, may reach beyond it, and may skip rows.
    Nothing wraps around. `mask` is true for the samples present, and (pulses, 1) for whole pulses. A leading axis on
    it is a batch. A wide band with a squint is exact only near the middle range; `reconstruct` then goes in blocks.

    >>> radar = StripmapRadar(carrier=1e10, chirp_rate=1e13, pulse_length=4e-6, sampling_rate=5e7, prf=200,
    ...                       velocity=100, near_range=5e3, doppler_centroid=0, doppler_bandwidth=160)
    >>> operator = Stripmap(radar, (512, 256))
    >>> operator.adjoint(torch.ones(512, 256)).shape
    torch.Size([512, 256])
    """

    mask: Tensor | None
    _warns = True

    def __init__(
        self,
        radar: StripmapRadar,
        shape: Sequence[int],
        grid: Grid | None = None,
        *,
        mask: Tensor | ArrayLike | None = None,
    ) -> None:
        if not isinstance(radar, StripmapRadar) or radar.doppler_centroid is None:
            raise InputError("Stripmap takes a ts.StripmapRadar with a doppler_centroid; ts.read estimates one")
        pulses, samples = (require_count("shape", count) for count in as_pair("shape", shape))
        grid = grid or radar.grid(pulses, samples)
        own = radar.spacing[0], radar.spacing[1] * pulses_per_row(radar, grid)
        if grid.is_volume or not all(map(partial(math.isclose, rel_tol=_SAME_SPACING), grid.spacing, own)):
            raise InputError(
                "raw echoes are focused to their own pixels of {:.6g}×{:.6g} m, or to a whole multiple of that along "
                "y; leave out grid.spacing".format(*radar.spacing)
            )
        if grid.x[0] <= 0:
            raise InputError("a stripmap scene's x is the range of closest approach, so the grid must lie at x > 0")
        if self._warns and grid.extent[0] > DIMMING_SWATHS * (width := focused_swath(radar)):
            doubt = f"at this bandwidth and squint, only {width:.3g} m of range around the grid's middle are in focus"
            warnings.warn(f"{doubt}; take a narrower grid", ModelWarning, stacklevel=2)
        super().__init__(grid.shape, (pulses, samples))
        self.radar, self.grid = radar, grid
        self._plans = _Plans(radar, grid, self.output_shape)
        batch = getattr(mask, "shape", ())[:-2]
        self.hold("mask", None if mask is None else as_mask(mask, (*batch, pulses, samples)))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return () if self.mask is None else tuple(self.mask.shape[:-2])

    def forward(self, x: Tensor) -> Tensor:
        self.check_input(x)
        x = x.to(complex_dtype(x))
        plan = self._plans.on(x)
        return self._masked(apply_linear(plan.to_echoes, plan.to_scene, x))

    def adjoint(self, y: Tensor) -> Tensor:
        self.check_output(y)
        y = y.to(complex_dtype(y))
        plan = self._plans.on(y)
        return apply_linear(plan.to_scene, plan.to_echoes, self._masked(y))

    def mean_gain(self, like: Tensor) -> Tensor:
        return self.table(super().mean_gain, like.new_empty(0, dtype=complex_dtype(like)))

    def max_gain(self, like: Tensor) -> Tensor:
        plan = self._plans.on(like)
        if plan.every > 1:  # how much of the gain skipped rows lose depends on the record's length
            return self.table(super().max_gain, like.new_empty(0, dtype=complex_dtype(like)))
        return like.real.new_full((), plan.max_gain)

    def absorb(self, weights: Tensor) -> LinearOperator | None:
        if weights.dtype != torch.bool:
            return None
        merged = copy.copy(self)
        merged._buffers = dict(self._buffers)
        mask = weights.cpu() if self.mask is None else self.mask.cpu() & weights.cpu()
        merged.hold("mask", mask.expand(*mask.shape[:-2], *self.output_shape))
        return merged

    def _masked(self, echoes: Tensor) -> Tensor:
        return echoes if self.mask is None else torch.where(self.table(self._mask_on, echoes), echoes, 0)

    def _mask_on(self, like: Tensor) -> Tensor:
        assert self.mask is not None
        return self.mask.to(like.device)


class StripmapBlock(Stripmap):
    """For those who keep only the middle of its range, or who tell of its width themselves."""

    _warns = False


class _Plans(TensorStore):
    """Those of one geometry, which its operators share whatever their masks."""

    def __init__(self, radar: StripmapRadar, grid: Grid, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.geometry = radar, grid, shape

    def on(self, like: Tensor) -> "_Plan":
        return self.table(self._plan, like.new_empty(0, dtype=complex_dtype(like)))

    def _plan(self, like: Tensor) -> "_Plan":
        return _Plan(ChirpScaling(*self.geometry), like)


class _Plan:
    """The screens in blocks of Doppler bins, and the FFTs between them. It takes no derivatives."""

    def __init__(self, scaling: ChirpScaling, like: Tensor) -> None:
        self.lengths, self.max_gain = scaling.lengths, scaling.max_gain
        self.scene_shape, self.echo_shape = scaling.grid.shape, scaling.shape
        self.every = pulses_per_row(scaling.radar, scaling.grid)
        what = "focusing with FFTs of {:,}×{:,} samples".format(*self.lengths)
        remedy = "check the radar's keys and grid.center, or set input.doppler_bandwidth"
        require_memory(_WORKING_ARRAYS * math.prod(self.lengths) * like.element_size(), what, remedy, like.device)
        size = max(1, _CACHED_ENTRIES // self.lengths[1])
        self.blocks = [scaling.screens(slice(at, at + size), like.dtype) for at in range(0, self.lengths[0], size)]
        if not like.is_cpu:  # an accelerator has no cache to fit
            self.blocks = [Screens(*(torch.cat(each).to(like.device) for each in zip(*self.blocks, strict=True)))]

    def to_echoes(self, scene: Tensor) -> Tensor:
        if self.every > 1:
            scene = pad(scene.unsqueeze(-2), (0, 0, 0, self.every - 1)).flatten(-3, -2)
        return self._through(scene, self.blocks, self.echo_shape, is_adjoint=False)

    def to_scene(self, echoes: Tensor) -> Tensor:
        rows, columns = self.scene_shape
        scene = self._through(
            echoes, [each[::-1] for each in self.blocks], (rows * self.every, columns), is_adjoint=True
        )
        return scene[..., :: self.every, :].contiguous()

    def _through(
        self, values: Tensor, blocks: Sequence[Sequence[Tensor]], shape: Sequence[int], is_adjoint: bool
    ) -> Tensor:
        (rows, columns), doppler, top = shape, Window.whole(self.lengths[0]), 0
        spectrum = down_columns(values, doppler._replace(size=values.shape[-2]), doppler, -1)
        result = spectrum if spectrum.shape[-1] == columns else spectrum.new_empty(*spectrum.shape[:-1], columns)
        for screens in blocks:
            first, second, third = (each.conj() if is_adjoint else each for each in screens)
            bins, top = slice(top, top + len(first)), top + len(first)
            lines = torch.fft.fft(spectrum[..., bins, :] * first, self.lengths[1]).mul_(second)
            torch.mul(torch.fft.ifft(lines, norm="forward")[..., :columns], third, out=result[..., bins, :])
        return down_columns(result, doppler, doppler._replace(size=rows), 1)
