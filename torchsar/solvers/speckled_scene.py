"""A problem seen as speckle of unknown power: its noise, its resolution, and the image that a power map implies."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchsar.core import filters
from torchsar.core.parameters import require_number
from torchsar.core.tensors import as_pair
from torchsar.kernels.fourier import Filter
from torchsar.linalg import Hermitian, conjugate_gradient, squared_magnitude
from torchsar.linalg.batch import per_item, ratio, reciprocal
from torchsar.linalg.circulant import filtered, point_response, tapered_spectrum
from torchsar.linalg.hermitian import Map, congruent
from torchsar.operators import PointSpread, Stacked
from torchsar.solvers import speckle
from torchsar.solvers.problem import Problem, has_channels

_FIT_ITERATIONS = 6
_WEAKEST_WINDOW = 0.05  # of the spectrum's peak
_GLINT = 30.0  # a pixel this far above its prediction is a point that was missed, and no surface
_ALONE = 50.0  # times its surroundings
_CENTRING = 4.0
_OVER_DARKEST, _OF_MEAN = 1.7, 0.75  # the darkest of many means of speckle lies this far below its expectation
_FLOOR, _LOWEST_FLOOR = 1e-9, 1e-14  # of the peak power; the second is the rounding of single precision
_FLOOR_OF_MEDIAN = 1e-3
_SWAMPING, _ROUNDING = 1e5, 1e-5  # times the median, beyond which an FFT's rounding reaches it; and of the FFT's RMS
_MEDIAN_SAMPLES = 2**14
_BROAD = 8.0  # pixels; a vendor's image has 2 to 4
_CLEAN_ROUNDS, _CLEAN_SHARE, _ABOVE_GROUND = 6, 0.2, 25.0  # the share, of the brightest left, exceeds a sidelobe's
_LOADING_REACH = 16  # blocks


def solution_operator(
    normal: Map,
    power: Tensor,
    loaded: Tensor | float,
    matched: Tensor,
    *,
    start: Tensor | None = None,
    spectrum: Tensor | None = None,
    **options: Any,
) -> Tensor:
    """`A(b) q = (D(b) Ψ + N I)⁻¹ D(b) q`, equations (10) and (11), in a symmetric form that admits zeros in `b`.

    Given the `spectrum` of Ψ, it is preconditioned by the inverse for a flat scene.
    """
    # Scaling to a unit diagonal keeps the brightest pixels from deciding alone when the solve is good enough.
    diagonal = power * (1 if spectrum is None else filters.pixel_mean(spectrum)) + loaded
    roots = torch.where(is_lit := power > 0, (power.where(is_lit, diagonal) / diagonal).sqrt(), 0)
    ridge, preconditioner = loaded / diagonal, None
    if spectrum is not None:
        flat = filters.pixel_mean((power / loaded + 1e-6).log()).exp()
        preconditioner = Filter((flat * spectrum + 1).reciprocal())
    return roots * conjugate_gradient(
        Hermitian.of_diagonal(ridge) + congruent(normal, roots, 1 - ridge),
        roots * matched,
        start=None if start is None else start * reciprocal(roots),
        preconditioner=preconditioner,
        **options,
    )


@dataclass(frozen=True)
class SpeckledScene:
    """What every step needs to know of the problem. Each tensor broadcasts against a power map."""

    response: Tensor
    """Of `AᴴA` to a point."""
    spectrum: Tensor
    blur: Tensor
    """The transform of the response's power."""
    noise: Tensor
    typical: Tensor
    """The matched filter's typical power."""
    peak: Tensor
    """And its highest."""
    median: Tensor
    """And its median."""
    is_swamped: Tensor
    """Whether a point of this image is so bright that its sidelobes cover the ground."""
    floor: Tensor
    """The least power that a map takes."""
    unloaded: Tensor
    """The noise, with what the grid cannot explain."""
    cell: tuple[float, float]
    """The resolution in pixels, along rows and columns."""

    @classmethod
    def of(
        cls, problem: Problem, noise: float | None, cell: tuple[float, float] | None, in_residual: Tensor | None = None
    ) -> "SpeckledScene":
        """`noise` is per sample in the data's units, and `cell` is along x and y. Each is measured if it is None.

        The noise shows in the spectrum's shape. That found `in_residual` counts instead, if the image has room for it.
        """
        like = problem.backprojection
        has_looks, response = has_channels(problem), point_response(problem.normal, like)
        matched, response = (like, response.mean(-3)) if has_looks else (like.unsqueeze(-3), response)
        spectrum = tapered_spectrum(response)
        gain = filters.pixel_mean(spectrum)
        # Normalized, the peak is 1 by definition, and in a tile it is the whole image's.
        highest = torch.ones_like(problem.scale)
        if not problem.normalized:
            highest = problem.peak(like * reciprocal(problem.normal.diagonal))
        peak = per_item(highest, gain).square()
        intensity, cell = detect(problem, like) / gain, (cell[1], cell[0]) if cell else speckle.measure_cell(spectrum)
        if noise is None:
            noise_power = speckle.estimate_noise(matched, spectrum)
        else:
            noise_power = noise * per_item(problem.sample_scale, gain).square()
        if in_residual is not None:
            found = per_item(in_residual * problem.sample_scale.square(), gain)
            noise_power = torch.where(_is_under_the_scene(found, intensity, cell), found, noise_power)
        median = _median(intensity) * reciprocal(gain)
        floor = (_FLOOR_OF_MEDIAN * median).clamp(_LOWEST_FLOOR * peak, _FLOOR * peak)
        return cls(
            response=response,
            spectrum=spectrum,
            blur=torch.fft.rfft2(squared_magnitude(response)),
            noise=noise_power,
            typical=filters.pixel_mean((intensity + floor * gain).log()).exp(),
            peak=peak,
            median=median,
            is_swamped=intensity.amax((-2, -1), keepdim=True) > _SWAMPING * median * gain,
            floor=floor,
            unloaded=torch.maximum(per_item(_beyond_the_grid(problem), gain), noise_power) + floor * gain,
            cell=cell,
        )

    @property
    def is_broad(self) -> Tensor:
        """Per item, whether the energy of a point's response is spread over many pixels."""
        return speckle.spread(self.spectrum) > _BROAD

    def with_local_loading(self, problem: Problem, block: filters.Pair) -> "SpeckledScene":
        """With the typical power of each pixel's surroundings, so that a tile is solved as the whole scene is."""
        logs = (detect(problem, problem.backprojection) + self.floor).log()
        return replace(
            self, typical=filters.wide_mean(logs, (_LOADING_REACH * block[0], _LOADING_REACH * block[1])).exp()
        )

    def loaded_noise(self, loading: Tensor | float) -> Tensor:
        """The noise, with what the grid cannot explain and `loading` times the typical power."""
        return self.unloaded + loading * self.typical

    def matched_power(self, power: Tensor) -> Tensor:
        """The mean of `|Aᴴy|²` over a scene of this power."""
        return self._blurred(power, self.blur) + self.noise * filters.pixel_mean(self.spectrum)

    def calibration(self, problem: Problem, power: Tensor, cells: float) -> Tensor:
        """The smooth gain with which `power` predicts the data's mean intensity, this many cells to each side."""
        down, across = (max(3, round(cells * cell)) for cell in self.cell)
        # The model's soft band edges take more from calm water, whose spectrum is wide, than from land. This evens it.
        widening = (self.spectrum + _WEAKEST_WINDOW * self.spectrum.amax((-2, -1), keepdim=True) + _FLOOR).rsqrt()
        blur = torch.fft.rfft2(squared_magnitude(filtered(self.response, widening)))
        noise = self.noise * filters.pixel_mean(self.spectrum * widening.square())
        predicted = self._blurred(power, blur) + noise + self.floor
        image = filtered(problem.backprojection, widening.unsqueeze(-3) if has_channels(problem) else widening)
        observed = torch.minimum(detect(problem, image), _GLINT * predicted)
        # Each surface counts alike, so that a bright one does not set the level of a dark one beside it.
        weights = (power > 0) * reciprocal(filters.wide_mean(predicted, (down // 3, across // 3)))
        return ratio(*(filters.wide_mean(each * weights, (down, across)) for each in (observed, predicted)))

    def point_calibration(self, problem: Problem, power: Tensor, most: float = 4.0) -> Tensor:
        """The gain with which each point that stands alone predicts the energy of its main lobe; 1 elsewhere.

        It is at most `most`. On a fine grid, it also draws the power towards the matched filter's peak, which the
        network may miss there.
        """
        sigmas = (max(1.0, 0.8 * self.cell[0]), max(1.0, 0.8 * self.cell[1]))
        predicted = filters.blur(self.matched_power(power) + self.floor, sigmas)
        matched = detect(problem, problem.backprojection)
        observed = filters.blur(matched, sigmas)
        pull = (matched / (observed + self.floor)) ** min(_CENTRING, 3 * max(0, max(self.cell) - 2))
        centring = ratio(pull * filters.blur(power, sigmas), filters.blur(pull * power, sigmas))
        reach = (max(2, round(2 * self.cell[0])), max(2, round(2 * self.cell[1])))
        contrast = (power + self.floor) / filters.wide_mean((power + self.floor).log(), reach).exp()
        trust = 1 / (1 + (_ALONE / contrast) ** 2)
        return torch.lerp(
            torch.ones_like(power), centring.clamp(max=4) * (observed / predicted).clamp(0.25, most), trust
        )

    def bright_points(self, problem: Problem, image: Tensor, items: Tensor) -> tuple[Tensor, Tensor]:
        """Their amplitudes by CLEAN in the marked `items`, and the matched filter's `image` without their responses."""
        points, rest, gain = torch.zeros_like(image), image, filters.pixel_mean(self.spectrum)
        reach = (math.ceil(2 * self.cell[0]), math.ceil(2 * self.cell[1]))
        for _ in range(0 if items.is_cpu and not items.any() else _CLEAN_ROUNDS):  # to ask a GPU is to wait for it
            power = detect(problem, rest.detach())
            ground = filters.wide_mean((power + self.floor).log(), (2 * reach[0], 2 * reach[1])).exp()
            least = torch.maximum(_CLEAN_SHARE * power.amax((-2, -1), keepdim=True), _ABOVE_GROUND * ground)
            share = (filters.local_maxima(power, reach) & (power > least) & items) * reciprocal(gain)
            points = points + rest * (share.unsqueeze(-3) if has_channels(problem) else share)
            rest = image - problem.normal(points)
        return points, rest

    def solve(self, problem: Problem, power: Tensor, loading: Tensor | float, **options: Any) -> Tensor:
        """`v = A(b) Aᴴy` for the map `power`, for each look. `options` are those of conjugate gradients."""
        power, loaded, spectrum = (
            each.unsqueeze(-3) if has_channels(problem) else each
            for each in (power, self.loaded_noise(loading), self.spectrum)
        )
        return solution_operator(
            problem.normal, power, loaded, problem.backprojection, spectrum=spectrum, ndim=problem.ndim, **options
        )

    def extras(self, problem: Problem, power: Tensor) -> dict[str, Tensor]:
        """The map and the noise, in the units of the data."""
        return {
            "power": problem.to_data_units(power * per_item(has_signal(problem), power), 2),
            "noise": self.noise[..., 0, 0] / problem.sample_scale.square(),
        }

    def _blurred(self, power: Tensor, blur: Tensor) -> Tensor:
        """What is very bright goes through FFTs of its own, whose rounding is dropped, or it would swamp the rest."""
        usual = torch.minimum(power, _SWAMPING * (self.median + self.floor))
        usual, bright = torch.fft.irfft2(torch.fft.rfft2(torch.stack([usual, power - usual])) * blur, power.shape[-2:])
        rounding = _ROUNDING * filters.pixel_mean(bright.detach().square()).sqrt()
        return usual.clamp(min=0) + bright * (bright > rounding)


def _median(values: Tensor) -> Tensor:
    """Of a sample of each map's pixels, (..., 1, 1)."""
    sampled = values.flatten(-2)[..., :: 1 + 2 * (values.shape[-2:].numel() // _MEDIAN_SAMPLES)]
    return sampled.median(-1).values[..., None, None]


def _is_under_the_scene(noise: Tensor, intensity: Tensor, cell: tuple[float, float]) -> Tensor:
    """Whether the image has room for this much noise. Even ground beyond the grid looks like noise, but adds none."""
    local = filters.wide_mean(intensity, (max(2, round(3 * cell[0])), max(2, round(3 * cell[1]))))
    ceiling = torch.minimum(
        _OVER_DARKEST * local.amin((-2, -1), keepdim=True), _OF_MEAN * filters.pixel_mean(intensity)
    )
    return (noise > 0) & (noise < ceiling)


def _beyond_the_grid(problem: Problem) -> Tensor:
    """The power per sample that no image fits. It is no noise in the image, but it would pile up at its border."""
    operator = problem.operator.operator if isinstance(problem.operator, Stacked) else problem.operator
    if isinstance(operator, PointSpread):  # a formed image has nothing but its own pixels
        return torch.zeros_like(problem.scale)
    fit = conjugate_gradient(problem.normal, problem.backprojection, iterations=_FIT_ITERATIONS, ndim=problem.ndim)
    return 2 * problem.misfit(fit, problem.normal(fit)) / math.prod(problem.operator.output_shape)


def as_cell(cell: float | Sequence[float]) -> tuple[float, float]:
    """A resolution in pixels, along x and y."""
    along_x, along_y = as_pair("cell", cell)
    return require_number("cell", along_x), require_number("cell", along_y)


def detect(problem: Problem, image: Tensor) -> Tensor:
    """The power of an image, averaged over its looks."""
    return squared_magnitude(image).mean(-3) if has_channels(problem) else squared_magnitude(image)


def count_looks(problem: Problem) -> int:
    """One, unless the operator has channels."""
    return problem.operator.input_shape[0] if has_channels(problem) else 1


def has_signal(problem: Problem) -> Tensor:
    """Per item, whether its data are not all zero."""
    return problem.shared("has signal", lambda: problem.inner(problem.backprojection, problem.backprojection) != 0)
