"""A covariance matrix per pixel, from the learned prior on projections of the channels."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsar.core import filters
from torchsar.core.autocast import for_network
from torchsar.core.devices import require_same_device
from torchsar.core.errors import InputError
from torchsar.linalg import matrix_maps
from torchsar.regularizers import PowerNet
from torchsar.regularizers.pair_net import PairNet
from torchsar.solvers.channel_images import ChannelImages
from torchsar.solvers.covariance_evidence import Evidence, assembled, gather_evidence
from torchsar.solvers.covariance_stack import of_stack
from torchsar.solvers.driver import Solver
from torchsar.solvers.learned_dedr import DEPTHS, LearnedDEDR
from torchsar.solvers.problem import Problem, has_channels

MOST_PROJECTED = 4
"""Channels. The projections grow as their square, so a longer stack is estimated without them."""
_LOADING = 1e-4  # keeps a point's matrix positive definite in single precision
_FIRST_GAINS = (0.4, 0.4, 0.0)  # those of an untrained network
_LARGEST_LOG = 4.0
_POINT_BIAS, _JOINT_BIAS = 5.0, 2.0  # an untrained network sees no points, and trusts the joint level


class State(NamedTuple):
    image: Tensor
    covariance: Tensor


class CovarianceEstimator(Solver[State]):
    """Estimates `E[x xᴴ]` of each pixel of a speckled scene, for an operator with channels.

    The channels are whitened by a wide mean that follows the fringes. `LearnedDEDR` with `prior` maps the power of each
    and of four sums of each pair, whose logarithms give that of the matrix. `network` decides how much of it to keep.

    >>> import torchsar as ts
    >>> solver = CovarianceEstimator(ts.methods.Covariance.network(), ts.methods.LearnedPrior.network())
    >>> operator = ts.operators.Stacked(ts.operators.Diagonal(torch.ones(32, 32)), 2)
    >>> solver(operator, torch.randn(2, 32, 32, dtype=torch.complex64)).extras["covariance"].shape
    torch.Size([2, 2, 32, 32])
    """

    has_fixed_depth = True

    def __init__(self, network: PairNet, prior: PowerNet, **settings: Any) -> None:
        super().__init__(**{"iterations": 1, **settings})
        self.network, self.prior = network, prior

    def start(self, problem: Problem, image: Tensor) -> State:
        if not has_channels(problem) or image.ndim != 3 or len(image) < 2:
            raise InputError("a covariance needs one scene with two channels or more, under a Stacked operator")
        return State(image, image.new_zeros(()))

    def step(self, problem: Problem, state: State) -> State:
        """The whole estimate."""
        steps = DEPTHS[self.prior.edition]["inner_iterations"]
        channels = ChannelImages.of(problem, LearnedDEDR(self.prior, noise=0.0, inner_iterations=steps))
        if len(channels.images) <= MOST_PROJECTED and channels.is_lit.all():  # an empty one cannot be whitened
            matrices = channels.with_calibrated_points(self._combined(gather_evidence(channels)))
        else:
            matrices = of_stack(channels)
        return State(state.image, channels.restored(matrix_maps.loaded(matrices, _LOADING)))

    def change(self, problem: Problem, before: State, after: State) -> Tensor:
        """Zero, unless the estimate is not finite."""
        return 0 * after.covariance.sum().real

    def finish(self, problem: Problem, state: State) -> tuple[Tensor, dict[str, Tensor]]:
        covariance = state.covariance.expand(len(state.image), *state.image.shape) * problem.scale.square()
        return problem.to_data_units(state.image), {"covariance": covariance, "power": matrix_maps.diagonal(covariance)}

    def _combined(self, evidence: Evidence) -> Tensor:
        outputs = self._consult(evidence)
        gains = outputs[:, :9].unflatten(1, (3, 3)) + outputs.new_tensor(_FIRST_GAINS)[:, None, None, None]
        parts = (gains * evidence.candidates).sum(1) + outputs[:, 9:12] / 2
        parts = _LARGEST_LOG * (parts / _LARGEST_LOG).tanh()
        correction, towards_joint, is_point = outputs[:, 12:].mean(0)

        shape = matrix_maps.exponential(assembled(parts, evidence.frames, len(evidence.point)))
        shape = shape / matrix_maps.diagonal(shape).mean(0)
        level = torch.lerp(evidence.level, evidence.joint_level, (towards_joint + _JOINT_BIAS).sigmoid()) + correction
        # The logs of projections are not the projections of the log. Where channels are nearly dependent, that shows.
        errors = evidence.powers.log() - level - matrix_maps.diagonal(shape).log()
        roots = (filters.gaussian_mean(errors, evidence.wide) / 2).exp()
        shape = shape * (roots[:, None] * roots)
        point = evidence.point * matrix_maps.diagonal(shape).mean(0)
        shape = shape + (2 * is_point - _POINT_BIAS).sigmoid() * (point - shape)
        halfway = matrix_maps.product(evidence.colouring, level.exp() * shape)
        return matrix_maps.product(halfway, evidence.colouring.transpose(0, 1).conj())

    def _consult(self, evidence: Evidence) -> Tensor:
        """The network's outputs for each pair."""
        require_same_device(self.network, evidence.maps)
        dtype = next(self.network.parameters()).dtype
        with for_network():
            outputs = [
                self.network(maps, evidence.facts[None].to(dtype), self.network.empty_memory(maps[:, 0]))[0]
                for maps in evidence.maps.to(dtype).split(1)
            ]
        return torch.cat(outputs).to(evidence.maps.dtype)
