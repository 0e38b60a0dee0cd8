"""Descent on one magnitude and a phase per channel (Ramakrishnan, Ertin and Moses)."""

from typing import Any

from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.core.parameters import Scalar, as_setting
from torchsar.linalg import magnitude, phasor
from torchsar.regularizers import Lp, MagnitudeGradient
from torchsar.solvers.irls import STEP_SIZE, STEP_SIZES
from torchsar.solvers.problem import Problem, is_stack_of_images
from torchsar.solvers.proximal_gradient import ProximalGradient, State


def equalized(problem: Problem, image: Tensor) -> Tensor:
    """The nearest images with one magnitude."""
    if not is_stack_of_images(problem):
        raise InputError("a joint solver needs channels; wrap the operator in operators.Stacked(operator, channels)")
    return phasor(image) * magnitude(image).mean(-3, keepdim=True)


def require_pixelwise(regularizer: Lp, *also: str) -> Lp:
    """Raise unless it is a penalty on each pixel's power that has `reweight`, and `also` these."""
    if isinstance(regularizer, MagnitudeGradient) or not all(
        hasattr(regularizer, name) for name in ("reweight", *also)
    ):
        raise InputError(
            f"the joint solvers take an Lp, and not a {type(regularizer).__name__}; use IRLS or ProximalGradient, "
            "where it gets all the channels of a Stacked operator at once"
        )
    return regularizer


class JointDescent(ProximalGradient):
    """Minimizes `Σ_c ½‖y_c − A_c x_c‖² + penalty(x_c)` over `x_c = m · exp(jφ_c)`, for a `Stacked` operator.

    The gradients by `m` and by `φ_c` differ in scale by `m²`, and the penalty is steep near zero, so each is divided
    by a bound on its own curvature. `magnitude_step` (γ1) and `phase_step` (γ2) are in those units, in which 1 is
    safe. The steps have the momentum of `ProximalGradient`.

    >>> import torch, torchsar as ts
    >>> operator = ts.operators.Stacked(ts.operators.Diagonal(torch.ones(1, 1)), 2)
    >>> JointDescent(Lp(p=1, weight=0.1))(operator, torch.tensor([[[1.0]], [[0.6j]]])).image.abs().flatten()
    tensor([0.7000, 0.7000])
    """

    regularizer: Lp
    boldness = 1.0

    def __init__(
        self, regularizer: Lp, *, magnitude_step: Scalar = STEP_SIZE, phase_step: Scalar = STEP_SIZE, **settings: Any
    ) -> None:
        super().__init__(require_pixelwise(regularizer), **settings)
        self.magnitude_step = as_setting("magnitude_step", magnitude_step, STEP_SIZES)
        self.phase_step = as_setting("phase_step", phase_step, STEP_SIZES)

    def first_image(self, problem: Problem) -> Tensor:
        return problem.backprojection * self.step_length(problem)

    def start(self, problem: Problem, image: Tensor) -> State:
        return super().start(problem, equalized(problem, image))

    def descend(self, image: Tensor, target: Tensor, step: Tensor) -> Tensor:
        size = magnitude(image[..., :1, :, :])
        # To first order, this turns each phase by γ2 · step · (−∂L/∂φ) / m².
        phases = phasor(image + self.phase_step() * (target - image))
        best = (target * phases.conj()).real.mean(-3, keepdim=True) / (
            1 + step * self.regularizer.reweight(size.square())
        )
        return phases * (size + self.magnitude_step() * (best - size))

    def penalty(self, image: Tensor) -> Tensor:
        return self.regularizer(image)
