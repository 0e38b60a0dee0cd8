"""Phase history from exact ranges, for any track."""

from collections.abc import Sequence
from functools import partial

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.core.memory import require_memory
from torchsar.core.parameters import Range, require_number
from torchsar.core.tensors import as_float64, cast_like, require_constant
from torchsar.core.tracking import is_tracked, outside_transforms, unwrapped
from torchsar.geometry import Geometry, Grid
from torchsar.geometry.ranges import RADIANS_PER_METRE_HERTZ, ranges_to
from torchsar.linalg.complex import cis, complex_dtype, wrap
from torchsar.operators.autograd import apply_linear
from torchsar.operators.pulsed import Backend, PulsedOperator, by_geometry
from torchsar.operators.range_factors import Scene, SubAperture
from torchsar.operators.range_projection import RangeProjection
from torchsar.operators.scattered import scattered_transform

_TOLERANCES = {torch.complex64: 5e-4, torch.complex128: 1e-9}
_FINEST, _FINEST_COMPILED = 1e-11, 5e-5
_PROJECTIONS_PER_POINT = 30  # of a voxel onto a pulse, in the time that a point of a 3-D transform takes on a CPU


class ExactRange(PulsedOperator):
    """`y[p, f] = w[p, f] · Σ x(r) · exp(+j · 4πf/c · (reference_p − |a_p + offset_p − r|))`.

    `offsets` (pulses, 3) move the antenna and `heights` (rows, columns), or one number, lift the pixels, in metres.
    Both get first derivatives; second ones come out as NaN. `reference` (pulses,) is `|a_p|` unless given. If the
    geometry has `receivers`, each range is the mean of the way out and the way back. `mask`, `weights` and `backend`
    are as for `Spotlight`.

    The RMS error is about `tolerance`: by default 5e-4 in complex64 and 1e-9 in complex128. The cost is a few
    non-uniform FFTs for each sub-aperture, and the nearer the antenna, the more sub-apertures there are. Where
    they would be too many for a volume, each pulse is projected through a range profile instead.

    >>> import torchsar as ts
    >>> geometry = Geometry(frequencies=[299_792_458 / 8], positions=[[0, 0, 4]])
    >>> ExactRange(geometry, Grid(1, 1.0, center=(3, 0)))(torch.ones(1, 1)).angle().round(decimals=2)  # 1 m farther
    tensor([[-1.5700]])
    """

    offsets: Tensor | None
    heights: Tensor | None
    reference: Tensor | None

    def __init__(
        self,
        geometry: Geometry,
        grid: Grid,
        offsets: Tensor | ArrayLike | None = None,
        *,
        heights: Tensor | ArrayLike | None = None,
        reference: Tensor | ArrayLike | None = None,
        mask: Tensor | ArrayLike | None = None,
        weights: Tensor | ArrayLike | None = None,
        tolerance: float | None = None,
        backend: Backend = "auto",
    ) -> None:
        super().__init__(geometry, grid, mask, weights, backend)
        self.tolerance = None if tolerance is None else require_number("tolerance", tolerance, Range(0.1))
        pulses = geometry.shape[-2]
        self.hold("offsets", _metres("offsets", offsets, (pulses, 3)))
        self.hold("heights", _metres("heights", heights, grid.shape))
        self.hold("reference", _metres("reference", reference, (pulses,)))
        self._values: dict[str, Tensor] = {}

    def forward(self, x: Tensor) -> Tensor:
        self.check_input(x)
        x = self._batched(x, self.input_shape)
        plans = self.table(self._plans, x, self._constants())
        apply = partial(apply_linear, partial(self._to_samples, plans), partial(self._to_image, plans))
        echoes = apply(x)
        for at_samples, at_pixels in self._first_order_terms(x):
            echoes = echoes + at_samples * apply(at_pixels * x)
        return echoes * self.table(self._factors, x)

    def adjoint(self, y: Tensor) -> Tensor:
        self.check_output(y)
        y = self._batched(y, self.output_shape)
        plans, factors = self.table(self._plans, y, self._constants()), self.table(self._factors, y)
        apply = partial(apply_linear, partial(self._to_image, plans), partial(self._to_samples, plans))
        y = torch.where(factors == 0, 0, y) * factors.conj()  # a missing sample may hold anything, NaN included
        image = apply(y)
        for at_samples, at_pixels in self._first_order_terms(y):
            image = image + at_pixels * apply(at_samples.conj() * y)
        return image

    def max_gain(self, like: Tensor) -> Tensor:
        return self.table(super().max_gain, like.new_empty(0, dtype=complex_dtype(like)))

    def _to_samples(self, plans: Sequence["Plan"], images: Tensor) -> Tensor:
        return by_geometry([each.forward for each in plans], images, (-1,), self.output_shape, len(self.input_shape))

    def _to_image(self, plans: Sequence["Plan"], samples: Tensor) -> Tensor:
        return by_geometry([each.adjoint for each in plans], samples, self.output_shape, self.input_shape)

    def _first_order_terms(self, like: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Factors on the samples and on the pixels whose terms are zero, but have the geometry's derivatives.

        The plans are constants. Differentiating their low-rank fit would give the slope of the fit's error too.
        """
        moved, lifted = (_motion(each) for each in (self.offsets, self.heights))
        if moved is None and lifted is None:
            return []
        rates, terms = 1j * cast_like(self._wavenumbers(), like), []
        for towards, share in zip(*self.table(self._slopes, like, self._constants()), strict=True):
            if moved is not None:
                terms.append((-rates * (towards * cast_like(moved, like)).sum(-1, keepdim=True), share))
            if lifted is not None:
                terms.append((rates * towards[..., 2:], share * cast_like(lifted, like)))
        return terms

    def _constants(self) -> list[Tensor]:
        """What the plans depend on. Tensors that take derivatives are stood in for by copies of their values."""
        for name in ("frequencies", "positions"):
            require_constant(f"ExactRange.{name}", getattr(self, name))
        constants = []
        for name in ("frequencies", "positions", "offsets", "heights"):
            if (tensor := getattr(self, name)) is None:
                continue
            if name in ("offsets", "heights") or tensor is not unwrapped(tensor):
                tensor = self._value_of(name, tensor)
            constants.append(tensor)
        return constants

    def _value_of(self, name: str, tensor: Tensor) -> Tensor:
        with outside_transforms(), torch.inference_mode(False):
            value = unwrapped(tensor).detach().to("cpu", torch.float64)
            if value.shape != tensor.shape:
                raise InputError(f"vmap cannot map over ExactRange's {name}; loop over them")
            if not value.isfinite().all():
                raise InputError(f"'{name}' holds NaN or infinite values")
            if name not in self._values or not torch.equal(self._values[name], value):
                self._values[name] = value.clone()
        return self._values[name]

    def _wavenumbers(self) -> Tensor:
        return RADIANS_PER_METRE_HERTZ * self.frequencies

    def _scenes(self) -> list[Scene]:
        """One for a shared geometry, else one per batch item."""
        frequencies, antenna_positions, *others = (each.cpu() for each in self._constants())
        offsets = others.pop(0).repeat(1, antenna_positions.shape[-1] // 3) if self.offsets is not None else 0
        heights = others.pop() if self.heights is not None else antenna_positions.new_zeros(())
        batch = self.batch_shape if max(frequencies.ndim, antenna_positions.ndim) > 2 else ()
        bands = (RADIANS_PER_METRE_HERTZ * frequencies).expand(*batch, *self.output_shape)
        tracks = antenna_positions.expand(*batch, *antenna_positions.shape[-2:]).reshape(
            -1, *antenna_positions.shape[-2:]
        )
        return [
            Scene(band, track + offsets, ranges_to(track, track.new_zeros(1, 3))[:, 0], self.grid, heights)
            for band, track in zip(bands.reshape(-1, *self.output_shape), tracks, strict=True)
        ]

    def _tolerance(self, like: Tensor) -> float:
        return max(self.tolerance or _TOLERANCES[like.dtype], _FINEST)

    def _plans(self, like: Tensor) -> list["Plan"]:
        with torch.device("cpu"):
            tolerance = self._tolerance(like)
            finufft = self._uses_finufft(like, is_coarse=tolerance >= _FINEST_COMPILED)
            return [_cheapest_plan(scene, finufft, tolerance, like) for scene in self._scenes()]

    def _slopes(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """(terms, ..., pulses, 3) and (terms, ..., *input_shape): see `Scene.slopes`."""
        with torch.device("cpu"):
            parts = [scene.slopes(self._tolerance(like) / 10) for scene in self._scenes()]
        towards, shares = (torch.nn.utils.rnn.pad_sequence(list(each)) for each in zip(*parts, strict=True))
        batch = self.batch_shape if len(parts) > 1 else ()
        return (
            cast_like(towards.reshape(len(towards), *batch, -1, 3), like),
            cast_like(shares.reshape(len(shares), *batch, *self.input_shape), like),
        )

    def _factors(self, like: Tensor) -> Tensor:
        if self.reference is None:
            return cast_like(self.weights, like)
        usual = ranges_to(self.positions, self.positions.new_zeros(1, 3))
        return cast_like(self.weights * cis(wrap(self._wavenumbers() * (self.reference[:, None] - usual))), like)


class _Factored:
    """The transforms of one scene, between (batch, pixels) and (batch, pulses, frequencies)."""

    def __init__(self, apertures: list[SubAperture], finufft: bool, tolerance: float, like: Tensor) -> None:
        self.shape, self.parts = apertures[0].scene.wavenumbers.shape, []
        size = like.element_size() * sum(each.cost * (1 + 5 / each.terms) for each in apertures)
        require_memory(size, "exact ranges from so near this grid", "use a smaller grid, or tiles.size", like.device)
        for aperture in apertures:
            pulses, wavevectors, warped, left, right = aperture.factors(like.dtype)
            transform = scattered_transform(warped, wavevectors, tolerance / 2, like, finufft)
            self.parts.append((pulses.to(like.device), transform, left.to(like.device), right.to(like.device)))

    def forward(self, images: Tensor) -> Tensor:
        samples = images.new_empty(len(images), *self.shape)
        for pulses, transform, left, right in self.parts:
            total = transform.forward(images * right[0]).mul_(left[0])
            for at_samples, at_pixels in zip(left[1:], right[1:], strict=True):
                total.addcmul_(transform.forward(images * at_pixels), at_samples)
            samples[:, pulses] = total.unflatten(1, (len(pulses), -1))
        return samples

    def adjoint(self, samples: Tensor) -> Tensor:
        images = samples.new_zeros(len(samples), self.parts[0][3].shape[1])
        for pulses, transform, left, right in self.parts:
            own = samples[:, pulses].flatten(1)
            for at_samples, at_pixels in zip(left, right, strict=True):
                images.addcmul_(transform.adjoint(own * at_samples.conj()), at_pixels.conj())
        return images


Plan = _Factored | RangeProjection


def _cheapest_plan(scene: Scene, finufft: bool, tolerance: float, like: Tensor) -> Plan:
    """The first sub-apertures tell what all would cost."""
    may_project = scene.grid.is_volume and bool((scene.wavenumbers == scene.wavenumbers[0]).all())
    apertures, spare = [], 0.0
    for aperture in scene.sub_apertures(0.7 * tolerance):
        apertures.append(aperture)
        spare += len(aperture.pulses) * len(scene.pixels) / _PROJECTIONS_PER_POINT - aperture.cost
        if may_project and spare < 0:
            return RangeProjection(scene, tolerance, like)
    return _Factored(apertures, finufft, tolerance, like)


def _metres(name: str, values: Tensor | ArrayLike | None, shape: Sequence[int]) -> Tensor | None:
    if values is None:
        return None
    is_live = isinstance(values, Tensor) and (values.requires_grad or isinstance(values, torch.nn.Parameter))
    tensor = values if isinstance(values, Tensor) and (is_live or is_tracked(values)) else as_float64(name, values)
    if tensor.is_complex() or tuple(tensor.shape) not in (tuple(shape), *[()] * (name == "heights")):
        raise InputError(f"'{name}' must be real and of shape {tuple(shape)}, in metres; got {tuple(tensor.shape)}")
    return tensor


def _motion(tensor: Tensor | None) -> Tensor | None:
    """Zero, with the derivative of `tensor`. The power makes a second derivative NaN, where it would be wrong."""
    if tensor is None or not is_tracked(tensor):
        return None
    motion = tensor - tensor.detach()
    return motion + motion.abs() ** 1.5
