"""The overcomplete dictionary of aspect responses: one pulse shape, at every width and every shift."""

import math
from collections.abc import Callable

import scipy
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsar.core.errors import require_count, unknown
from torchsar.linalg import squared_magnitude
from torchsar.operators import LinearOperator

# Each has unit height, on places from −1 to 1.
PULSES: dict[str, Callable[[Tensor], Tensor]] = {
    "rectangular": torch.ones_like,
    "hamming": lambda place: 0.54 + 0.46 * (math.pi * place).cos(),
    "triangle": lambda place: 1 - place.abs(),
    "raised_triangle": lambda place: 1 - place.abs() / 2,
    "gaussian": lambda place: (-((2.5 * place) ** 2) / 2).exp(),
}
PULSE = "rectangular"
_CHUNK_ENTRIES = 2**22


def require_pulse(pulse: str) -> str:
    """`pulse`, if it names a shape."""
    if pulse not in PULSES:
        raise unknown("pulse", pulse, PULSES)
    return pulse


def pulse_atoms(pulse: str, intervals: Tensor, count: int, dtype: torch.dtype = torch.float64) -> Tensor:
    """The atoms (..., count) on `intervals` (..., 2), each from its first angle up to but not including its second."""
    first, end = intervals.to(dtype).split(1, -1)
    places = (2 * torch.arange(count, device=intervals.device) + 1 - first - end) / (end - first).clamp(min=1)
    return PULSES[pulse](places) * ((places.abs() < 1) & (end > first))


class AngularDictionary(LinearOperator):
    """`Φ`: from one coefficient for each of the N(N+1)/2 intervals of N angles, to a response (..., N).

    Atoms have unit height. Coefficients run from the widest interval to the narrowest, as in the basis graph.

    >>> AngularDictionary(3)(torch.tensor([0, 0, 2, 1, 0, 0.0])).round()
    tensor([1., 2., 2.])
    """

    def __init__(self, angles: int, pulse: str = PULSE) -> None:
        self.angles, self.pulse = require_count("angles", angles), require_pulse(pulse)
        super().__init__((angles * (angles + 1) // 2,), (angles,))
        self._length = scipy.fft.next_fast_len(angles)

    def intervals(self, device: torch.device | str = "cpu") -> Tensor:
        """(atoms, 2): the first angle of each atom, and the one after its last."""
        level, first = torch.tril_indices(self.angles, self.angles, device=device)
        return torch.stack([first, first + self.angles - level], -1)

    def forward(self, x: Tensor) -> Tensor:
        self.check_input(x)
        if self.pulse == "rectangular":
            first, end = self.table(self._intervals, x).T
            edges = x.new_zeros(*x.shape[:-1], self.angles + 1)
            return edges.index_add(-1, first, x).index_add(-1, end, x, alpha=-1).cumsum(-1)[..., :-1]
        spectra = torch.fft.fft(self._as_square(x), self._length) * self.table(self._spectra, x)
        response = torch.fft.ifft(spectra.sum(-2))[..., : self.angles]
        return response if x.is_complex() else response.real

    def adjoint(self, y: Tensor) -> Tensor:
        self.check_output(y)
        first, end = self.table(self._intervals, y).T
        if self.pulse == "rectangular":
            totals = pad(y.cumsum(-1), (1, 0))
            return totals[..., end] - totals[..., first]
        square = torch.fft.ifft(torch.fft.fft(y, self._length)[..., None, :] * self.table(self._spectra, y).conj())
        return (square if y.is_complex() else square.real)[..., self.angles - end + first, first]

    def mean_gain(self, like: Tensor) -> Tensor:
        energies = squared_magnitude(self.table(self._spectra, like)).mean(-1)
        return energies @ torch.arange(1, self.angles + 1, device=like.device).to(energies) / self.input_shape[0]

    def covariance(self, variances: Tensor) -> Tensor:
        """`Φ diag(variances) Φᵀ`, as (..., N, N). It costs N² for rectangles, and N⁴ for other pulses."""
        intervals = self.table(self._intervals, variances)
        if self.pulse == "rectangular":
            # Angles i ≤ j share the atoms that start at or before i and end at or after j.
            table = variances.new_zeros(*variances.shape[:-1], self.angles, self.angles)
            table[..., intervals[:, 0], intervals[:, 1] - 1] = variances
            upper = table.cumsum(-2).flip(-1).cumsum(-1).flip(-1).triu()
            return upper + upper.triu(1).mT
        size = max(1, _CHUNK_ENTRIES // (self.angles * variances[..., 0].numel()))
        total = variances.new_zeros(())
        for chunk, weights in zip(intervals.split(size), variances.split(size, -1), strict=True):
            atoms = pulse_atoms(self.pulse, chunk, self.angles, variances.dtype)
            total = total + (atoms.T * weights[..., None, :]) @ atoms
        return total

    def _intervals(self, like: Tensor) -> Tensor:
        return self.intervals(like.device)

    def _as_square(self, coefficients: Tensor) -> Tensor:
        """(..., level, first angle)."""
        first, end = self.table(self._intervals, coefficients).T
        square = coefficients.new_zeros(*coefficients.shape[:-1], self.angles, self.angles)
        square[..., self.angles - end + first, first] = coefficients
        return square

    def _spectra(self, like: Tensor) -> Tensor:
        widths = torch.arange(self.angles, 0, -1, device=like.device)
        leftmost = pulse_atoms(self.pulse, torch.stack([0 * widths, widths], -1), self.angles, like.real.dtype)
        return torch.fft.fft(leftmost, self._length)
