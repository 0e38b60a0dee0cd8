"""Putting a network, or a regularizer of the user's, in the place of a solver's own prior."""

import copy
import warnings
from collections.abc import Callable
from typing import Any, Literal, get_args

from torch import Tensor, nn

from torchsar.core.errors import InputError, ModelWarning, unknown
from torchsar.methods.base import Method
from torchsar.methods.training import adapted, training_traits
from torchsar.regularizers import Denoiser, LearnedProx, LearnedWeights, PairNet, PowerNet, Regularizer, ShrinkageNet
from torchsar.regularizers.calling import first_of, has_complex_weights, takes_sigma
from torchsar.regularizers.denoiser import with_sigma
from torchsar.regularizers.unet import UNet
from torchsar.solvers import (
    IRLS,
    CovarianceEstimator,
    HalfQuadratic,
    LearnedDEDR,
    PlugAndPlayADMM,
    PrimalDual,
    ProximalGradient,
    Solver,
)

Named = Literal["method", "network", "volume_network"]
Prior = Named | nn.Module | Callable[..., Tensor]

_TRAINING_LAYERS = (nn.modules.dropout._DropoutNd, nn.modules.batchnorm._BatchNorm)
_SPLITTING = (HalfQuadratic, PlugAndPlayADMM, PrimalDual)
_TAKERS: dict[type, tuple[type, ...]] = {
    PowerNet: (LearnedDEDR,),
    PairNet: (CovarianceEstimator,),
    LearnedProx: (ProximalGradient, *_SPLITTING),
    LearnedWeights: (IRLS,),
    Regularizer: (IRLS, ProximalGradient, *_SPLITTING),
}


def with_prior(method: Method, prior: Prior) -> Method:
    """The method, with this prior as it is now."""
    if method._put_trained_parameters is not None:
        raise InputError("this method has its trained prior already; give your network to ts.learning.load instead")
    method, network = fitted_to(method, prior)
    if network is not None and any(each.training and isinstance(each, _TRAINING_LAYERS) for each in network.modules()):
        doubt = (
            "the prior is in training mode, so its dropout or batch statistics change each result; call .eval() on it"
        )
        warnings.warn(doubt, ModelWarning, stacklevel=3)
    weight = type(method).model_fields.get("weight")
    follows_weight = isinstance(network, Denoiser) and not network._has_own_sigma and takes_sigma(network.module)
    if network is not None and weight and not follows_weight and dict(method)["weight"] != weight.default:
        doubt = "weight does not act on this prior; give the prior its own, or give a denoiser an argument sigma"
        warnings.warn(doubt, ModelWarning, stacklevel=3)
    return method if network is None else adapted(method, lambda solver: put_network(solver, network))


def fitted_to(method: Method, prior: Prior, per_stage: bool = False) -> tuple[Method, nn.Module | None]:
    """The method, set to take the prior; and that prior as its solver takes it, unless it is the solver's own."""
    if not callable(prior) and prior not in get_args(Named):
        raise unknown("prior", prior, get_args(Named))
    if isinstance(prior, type):
        raise InputError(f"the prior must be an instance, such as {prior.__name__}(), and not the class")
    traits = training_traits(method)
    own = None if isinstance(prior, str) else _as_regularizer(prior, traits.wants_denoiser)
    if isinstance(own, LearnedProx) or (own is not None and _has_only_prox(own)):
        method = method.model_copy(update=traits.for_denoiser)
    if (template := training_traits(adapted(method, lambda solver: solver)).template_solver) is None:
        if prior != "method":
            raise InputError(
                f"method {method.name!r} has no solver to take a prior; choose an iterative one such as point"
            )
        return method, None
    solver = template()
    if own is not None:
        network: nn.Module | None = _checked(own, solver)
    elif traits.network is not None:
        if prior == "volume_network":
            raise InputError(f"method {method.name!r} has a network of its own, which is for images")
        shipped: Any = traits.network()
        network = shipped.untrained() if prior == "network" else shipped.requires_grad_()
    else:
        network = None if prior == "method" else _shrinkage_for(solver, 3 if prior == "volume_network" else 2)
    return method, _per_stage(network, solver) if per_stage else network


def put_network(solver: Solver, network: nn.Module) -> Solver:
    """A denoiser that was given no noise level takes the weight of the penalty that it replaces."""
    stages = getattr(network, "module", None)
    if isinstance(stages, nn.ModuleList) and (len(stages) != solver.iterations or solver.gradient == "implicit"):
        raise InputError(
            f"there are {len(stages)} networks for the {solver.iterations} iterations of the solver; give one for "
            'each, and a gradient other than "implicit"'
        )
    if isinstance(network, Denoiser):  # as a copy, since training replaces that setting in each solver
        replaced = solver.get_submodule("regularizer")
        level = getattr(replaced, "weight", None) or getattr(replaced, "sigma", network.sigma)
        network = with_sigma(network, network.sigma if network._has_own_sigma else level)
    solver.add_module("network" if isinstance(network, UNet) else "regularizer", network)
    return solver


def _as_regularizer(prior: Callable[..., Tensor], wants_denoiser: bool) -> nn.Module:
    if isinstance(prior, Regularizer | UNet):
        return prior
    first = first_of(prior)
    if isinstance(first, ShrinkageNet):
        return (LearnedWeights if first.weights else LearnedProx)(prior)  # type: ignore[arg-type]
    denoiser = Denoiser(prior)
    if wants_denoiser or takes_sigma(prior) or denoiser.takes == "magnitude" or not isinstance(prior, nn.Module):
        return denoiser
    return LearnedProx(prior, planes=not has_complex_weights(prior))


def _has_only_prox(prior: nn.Module) -> bool:
    kind: Any = type(prior)
    return (
        isinstance(prior, Regularizer) and kind.majorize is Regularizer.majorize and kind.prox is not Regularizer.prox
    )


def _checked(prior: nn.Module, solver: Solver) -> nn.Module:
    takers = next(solvers for kind, solvers in _TAKERS.items() if isinstance(prior, kind))
    if type(solver) not in takers:
        raise InputError(
            f"a {type(prior).__name__} is a prior for {takers[0].__name__}, and this method runs "
            f"{type(solver).__name__}; a denoiser suits method point, hqs, pnp_admm or primal_dual"
        )
    return prior


def _shrinkage_for(solver: Solver, space_axes: int) -> nn.Module:
    if type(solver) is IRLS:
        return LearnedWeights(ShrinkageNet(weights=True, space_axes=space_axes))
    if type(solver) in _TAKERS[LearnedProx]:
        return LearnedProx(ShrinkageNet(space_axes=space_axes))
    raise InputError(
        f"a network can be the prior of IRLS, ProximalGradient and their kind, not of {type(solver).__name__}"
    )


def _per_stage(network: nn.Module | None, solver: Solver) -> nn.Module:
    """The first stage keeps the network itself, and the others get copies."""
    if not isinstance(module := getattr(network, "module", None), nn.Module) or network is None:
        raise InputError("per_stage needs a network as the prior of point, region, hqs, pnp_admm or primal_dual")
    if isinstance(module, nn.ModuleList):
        return network
    staged = copy.copy(network)
    stages = nn.ModuleList([module, *(copy.deepcopy(module) for _ in range(solver.iterations - 1))])
    staged._modules = network._modules | {"module": stages}
    return staged
