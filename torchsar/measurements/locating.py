"""Finding scatterers in wide-angle phase history, to a small part of a wavelength."""

import warnings

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchsar.core.errors import ModelWarning
from torchsar.core.filters import local_maxima
from torchsar.data import PhaseHistory
from torchsar.data.stacking import stack_apertures
from torchsar.geometry import Geometry, Grid
from torchsar.linalg.batch import ratio
from torchsar.linalg.complex import cis, squared_magnitude
from torchsar.measurements.settings import MeasurementSettings

_WEAKEST = 0.12  # of the brightest scatterer's amplitude; what subtraction leaves behind stays below this
_NOISE_MULTIPLE = 5.0  # of the median, which speckle exceeds in one pixel of 30 million
_RIVALS, _RIVAL_LEVEL = 6, 0.93  # with few frequencies, a scatterer's range aliases are as bright as it is
_TIE = 0.8  # of the focused energy, from which an alias fits as well as the place that was chosen
_EXCLUDED_CELLS = 1.5
_NEWTON_STEPS = 3
_WIDENING = 1.6
_POLISHING_ROUNDS = 2


def find_scatterers(
    data: PhaseHistory, parts: list[Tensor], grid: Grid, most: int, settings: MeasurementSettings
) -> Tensor:
    """Up to `most` locations, strongest first. `parts` are the pulses of each sub-aperture, in azimuth order.

    The brightest pixel of the sub-aperture images is refined off the grid, its echo is subtracted, and so on.
    """
    fitter = _Fitter(data, max(map(len, parts)))
    measurement = settings.on_grid(stack_apertures([data.select(part) for part in parts]), grid)
    slots = torch.stack([part[torch.arange(fitter.span, device="cpu").clamp(max=len(part) - 1)] for part in parts])
    counts = measurement.data.present.sum((-2, -1), keepdim=True)
    exclusion = _EXCLUDED_CELLS * min(measurement.data.resolution)

    residual, brightest = fitter.samples, 0.0
    found: list[tuple[Tensor, int, Tensor]] = []
    for _ in range(most):
        # Scaled so that noise is alike in every part, however many samples it has.
        images = measurement.operator.adjoint(residual[slots].to(settings.like)).abs().cpu() / counts.sqrt()
        composite, strongest = images.max(0)
        for (x, y), *_ in found:  # what a bright scatterer leaves beside itself is not another one
            composite[torch.hypot(grid.x - x, (grid.y - y)[:, None]) < exclusion] = 0
        peak = float(composite.max())
        brightest = max(brightest, peak)
        if peak <= max(
            _WEAKEST * brightest, _NOISE_MULTIPLE * float(images[strongest.flatten()[composite.argmax()]].median())
        ):
            break
        rivals = [
            fitter.refine(
                residual, torch.stack([grid.x[column], grid.y[row]]), int(parts[strongest[row, column]].median())
            )
            for row, column in _peaks(composite)
        ]
        best = max(rivals, key=lambda rival: rival[2])
        aliases = [fitter.refine(residual, each, best[1]) for each in _aliases(data.geometry, grid, *best[:2])]
        (location, middle, energy), *others = sorted([best, *aliases], key=lambda rival: -rival[2])
        if any(rival[2] > _TIE * energy and (rival[0] - location).norm() > exclusion for rival in others):
            _warn_of_alias(location, data.geometry)
        echo = fitter.echo(residual, location)
        residual = residual - echo
        found.append((location, middle, echo))

    # Each scatterer was placed with the later ones still in the data.
    for _ in range(_POLISHING_ROUNDS):
        for index, (location, middle, echo) in enumerate(found):
            location, middle, _ = fitter.refine(residual + echo, location, middle)
            found[index] = location, middle, fitter.echo(residual + echo, location)
            residual = residual + echo - found[index][2]
    return torch.stack([location for location, *_ in found]) if found else grid.x.new_zeros(0, 2)


def _aliases(geometry: Geometry, grid: Grid, location: Tensor, pulse: int) -> list[Tensor]:
    """The places on the grid that the pulses around this one cannot tell from `location`: coarse angles fold."""
    look = geometry.azimuth[pulse].deg2rad()
    fold = geometry.folding_lengths[1] * torch.stack([-look.sin(), look.cos()])
    places = [location + count * fold for count in (-2, -1, 1, 2)]
    return [each for each in places if grid.x[0] <= each[0] <= grid.x[-1] and grid.y[0] <= each[1] <= grid.y[-1]]


def _warn_of_alias(location: Tensor, geometry: Geometry) -> None:
    warnings.warn(
        "the scatterer at ({:.3g}, {:.3g}) m may be an alias: the angles are so coarse that the scene folds every "
        "{:.3g} m in cross-range; give method.locations, or a smaller grid".format(
            *location, geometry.folding_lengths[1]
        ),
        ModelWarning,
        stacklevel=2,
    )


def _peaks(image: Tensor) -> list[list[int]]:
    is_peak = local_maxima(image, (1, 1)) & (image >= _RIVAL_LEVEL * image.max())
    return is_peak.nonzero()[image[is_peak].argsort(descending=True)[:_RIVALS]].tolist()


class _Fitter:
    """Fits one scatterer at a time, assuming only that its response changes slowly with aspect."""

    def __init__(self, data: PhaseHistory, span: int) -> None:
        self.samples, self.present = data.samples.detach().to("cpu", torch.complex128), data.present
        self.k, self.span = data.geometry.wavevectors[:2].movedim(0, -1).contiguous(), span

    def echo(self, samples: Tensor, location: Tensor) -> Tensor:
        """The part of `samples` that comes from `location`."""
        steering = cis(self.k @ location) * self.present
        return self._response(samples * steering.conj())[:, None] * steering

    def refine(self, samples: Tensor, location: Tensor, middle: int) -> tuple[Tensor, int, float]:
        """The location that focuses best, the pulse at which it is strongest, and its focused energy.

        A wide aperture has many false maxima close together, so the pulses that count spread gradually from `middle`.
        """
        reach = self.span / 2
        while True:
            pulses = slice(max(0, middle - int(reach)), middle + int(reach) + 1)
            response = self._response(samples[pulses] * cis(-self.k[pulses] @ location), pulses).abs()
            # Weak stretches hold other scatterers' leakage more than this one's echo.
            weights = torch.where(response > 0.25 * response.max(), response, 0)
            weighted = samples[pulses] * weights[:, None]
            for _ in range(_NEWTON_STEPS):
                location = self._newton_step(weighted, self.k[pulses], location)
            if reach >= max(middle, len(samples) - middle):
                focused = squared_magnitude((weighted * cis(-self.k @ location)).sum())
                return location, int(response.argmax()), float(ratio(focused, weights.square().sum()))
            reach = max(reach * _WIDENING, 1)

    def _response(self, aligned: Tensor, pulses: slice = slice(None)) -> Tensor:
        """The mean over frequencies, and over a sixth of a sub-aperture to each side."""
        sums = torch.stack([*torch.view_as_real(aligned.sum(-1)).T, self.present[pulses].sum(-1).double()])
        reach = min(self.span // 6, sums.shape[-1] // 2)
        real, imaginary, count = avg_pool1d(sums, 2 * reach + 1, stride=1, padding=reach)
        return torch.complex(ratio(real, count), ratio(imaginary, count))

    @staticmethod
    def _newton_step(weighted: Tensor, k: Tensor, location: Tensor) -> Tensor:
        """One step up `|Σ weighted · exp(−j k·r)|`, with the curvature that a focused scatterer would have."""
        aligned, k = (weighted * cis(-k @ location)).flatten(), k.flatten(0, 1)
        aligned = aligned * aligned.sum().sgn().conj()
        shares = ratio(weighted.abs().flatten(), weighted.abs().sum())
        offsets = k - shares @ k
        curvature = aligned.real.sum() * (offsets.T * shares) @ offsets
        step = torch.linalg.pinv(curvature, rtol=1e-9) @ (aligned.imag @ offsets)
        # Never further than the main lobe reaches.
        return location + step / (shares @ (offsets @ step).square()).sqrt().clamp(min=1)
