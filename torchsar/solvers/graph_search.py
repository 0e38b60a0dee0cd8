"""Aspect responses by a greedy search of the basis graph (Varshney, Çetin, Fisher and Willsky)."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsar.core.errors import require_count
from torchsar.dictionaries.angular import PULSE, pulse_atoms
from torchsar.linalg import squared_magnitude
from torchsar.linalg.batch import per_item, ratio
from torchsar.solvers.angular import Angular, pulse_gram
from torchsar.solvers.problem import Problem

LEVELS = 7
ATOMS = 4
_MOVES = 12  # at one stride; with the finite number of strides and of atoms, this bounds the search
_SMOOTHINGS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)


class State(NamedTuple):
    responses: Tensor
    anchors: Tensor  # (..., locations, 2): the interval around which each guiding graph lies
    stride: Tensor  # angles between neighbouring nodes; 0 once the search has ended
    visited: Tensor  # (..., moves, locations, 2): the anchors so far at this stride
    moves: Tensor
    kept: Tensor  # (..., locations, atoms, 2): the intervals found
    round: Tensor


class GraphSearch(Angular[State]):
    """Moves one small guiding graph per location through the basis graph, and solves on their nodes only.

    A guiding graph has `levels` rows. At first its nodes lie far enough apart to span the whole basis graph. Each
    step solves for all locations together by the quasi-Newton method. Each graph then moves to surround the node that
    best explains its location: down if that is finer, up if it is coarser, sideways if it is shifted. When no graph
    moves, or they return to where they were, the nodes close in by half. At unit distance the best node is kept, if it
    is worth its penalty, and the search starts again for up to `atoms` atoms per location.

    The choice of atoms has no gradient. `extras` holds the `intervals` kept and their `coefficients`.

    >>> import torchsar as ts
    >>> operator = ts.operators.AspectResponses(ts.simulation.circular_aperture(pulses=200), [[0, 0]])
    >>> response = 1j * ((torch.arange(200) >= 31) & (torch.arange(200) < 118))
    >>> GraphSearch()(operator, operator(response[None])).extras["intervals"][0, 0].tolist()
    [31, 118]
    """

    def __init__(self, pulse: str = PULSE, *, levels: int = LEVELS, atoms: int = ATOMS, **settings: Any) -> None:
        self.levels, self.atoms = require_count("levels", levels, least=4), require_count("atoms", atoms)
        super().__init__(pulse, **{"iterations": atoms * _MOVES * 32, "tolerance": 0.5, **settings})

    def start(self, problem: Problem, image: Tensor) -> State:
        zeros = torch.zeros_like(problem.scale, dtype=torch.int64)
        kept = zeros.new_zeros(*image.shape[:-1], self.atoms, 2)
        anchors, stride = self._root(image)
        return State(image, anchors, stride, torch.stack([anchors] * _MOVES, -3), zeros, kept, zeros)

    def resume(self, first: State, last: State) -> State:
        """With the atoms found so far."""
        return first._replace(kept=last.kept)

    def step(self, problem: Problem, state: State) -> State:
        nodes = self._guiding_graphs(state)
        atoms, gram, coefficients = self._solve(problem, torch.cat([nodes, state.kept], -2))
        responses = (coefficients[..., None] * atoms).sum(-2)
        gains, amplitudes = self._gains(problem, atoms, gram, responses)
        gain, best = gains.max(-1, keepdim=True)
        anchors = nodes.take_along_dim(best[..., None], -2)[..., 0, :]
        # A location with nothing left to explain would only chase noise.
        worthwhile = gain / 2 > self.weight() * amplitudes.take_along_dim(best, -1) ** self.p()
        anchors = torch.where(worthwhile | (per_item(state.stride, gain) > 1), anchors, state.anchors)

        seen = (state.visited == anchors.unsqueeze(-3)).flatten(-2).all(-1).any(-1)
        stride_ends = seen | (state.moves + 1 >= _MOVES)
        found = stride_ends & (state.stride == 1)
        used = (state.kept[..., 1] > state.kept[..., 0]).sum(-1, keepdim=True)
        slot = torch.arange(self.atoms, device=gain.device) == used
        kept = torch.where((per_item(found, gain) & worthwhile & slot)[..., None], anchors.unsqueeze(-2), state.kept)
        again = worthwhile.flatten(-2).any(-1) & (state.round + 1 < self.atoms)

        root, first_stride = self._root(state.responses)
        stride = torch.where(
            found, first_stride * again, torch.where(stride_ends, (state.stride + 1) // 2, state.stride)
        )
        anchors = torch.where(per_item(found, anchors), root, anchors)
        recent = torch.cat([anchors.unsqueeze(-3), state.visited[..., :-1, :, :]], -3)
        visited = torch.where(per_item(stride_ends, recent), anchors.unsqueeze(-3), recent)
        moves = (state.moves + 1) * ~stride_ends
        return State(responses.to(state.responses), anchors, stride, visited, moves, kept, state.round + found)

    def change(self, problem: Problem, before: State, after: State) -> Tensor:
        """1 while the search goes on."""
        return (after.stride > 0) + 0 * problem.inner(after.responses, after.responses)

    def record(self, problem: Problem, state: State) -> dict[str, Tensor]:
        return {"misfit": problem.misfit(state.responses, problem.normal(state.responses))}

    def finish(self, problem: Problem, state: State) -> tuple[Tensor, dict[str, Tensor]]:
        atoms, _, coefficients = self._solve(problem, state.kept)
        coefficients = problem.to_data_units(coefficients)
        responses = (coefficients[..., None] * atoms).sum(-2).to(state.responses)
        return responses, {"intervals": state.kept, "coefficients": coefficients.to(responses)}

    def _root(self, responses: Tensor) -> tuple[Tensor, Tensor]:
        """The anchors and the stride at which a guiding graph's top node is the whole aperture."""
        angles = responses.shape[-1]
        stride, depth = -(-angles // self.levels), self.levels // 3
        anchor = torch.tensor([depth * stride, angles - depth * stride], device=responses.device)
        return anchor.expand(*responses.shape[:-1], 2), anchor.new_full(responses.shape[:-2], stride)

    def _guiding_graphs(self, state: State) -> Tensor:
        """(..., locations, nodes, 2). A node's two children each drop one end of its interval."""
        level, shift = torch.tril_indices(self.levels, self.levels, device=state.anchors.device)
        depth = self.levels // 3
        steps = torch.stack([shift - depth, depth - level + shift], -1)
        nodes = state.anchors.unsqueeze(-2) + per_item(state.stride, state.kept) * steps
        return nodes.clamp(0, state.responses.shape[-1])

    def _solve(self, problem: Problem, intervals: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The atoms on `intervals`, each location's own Gram matrix of them, and their coefficients."""
        coupling, target = pulse_gram(problem), problem.backprojection.to(torch.complex128)
        atoms = pulse_atoms(self.pulse, intervals, target.shape[-1]).to(target)
        rows = [
            atoms[..., index, :, :] @ (coupling[..., index, :, None, :] * atoms).flatten(-3, -2).mT
            for index in range(atoms.shape[-3])
        ]
        system, projections = torch.cat(rows, -2), atoms @ target[..., None]
        coefficients = torch.zeros_like(projections[..., 0])
        scale = per_item(problem.peak(target), target)
        for smoothing in _SMOOTHINGS:
            curvature = self.curvature(coefficients, smoothing * scale**2).flatten(-2)
            solved = torch.linalg.solve_ex(system + curvature.diag_embed(), projections.flatten(-3, -2)).result
            coefficients = solved.reshape(coefficients.shape)
        own = system.unflatten(-1, atoms.shape[-3:-1]).unflatten(-3, atoms.shape[-3:-1]).diagonal(0, -4, -2)
        return atoms, own.movedim(-1, -3), coefficients

    def _gains(self, problem: Problem, atoms: Tensor, gram: Tensor, responses: Tensor) -> tuple[Tensor, Tensor]:
        """What each node would take off `‖y − Ax‖²` beside its location's kept atoms, and its amplitude then."""
        coupling, count = pulse_gram(problem), self.atoms
        own = coupling.diagonal(0, -3, -2).mT * responses
        unexplained = problem.backprojection - (coupling * responses.unsqueeze(-3)).sum(-2) + own
        projections = atoms @ unexplained[..., None]
        shared = gram[..., :-count, -count:] @ torch.linalg.pinv(
            gram[..., -count:, -count:].nan_to_num(), hermitian=True
        )
        fresh = (projections[..., :-count, :] - shared @ projections[..., -count:, :])[..., 0]
        energies = gram.diagonal(0, -2, -1)[..., :-count].real
        remaining = energies - (shared * gram[..., :-count, -count:].conj()).sum(-1).real
        gains = ratio(squared_magnitude(fresh), remaining, remaining > 1e-9 * energies)
        return gains, ratio(gains, remaining).sqrt()
