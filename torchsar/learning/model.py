"""A method whose solver's settings are parameters."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal, get_args

from torch import Tensor, nn

from torchsar.core.errors import InputError, require_flag, unknown
from torchsar.core.parameters import Given, Learned, Range, equals, require_number
from torchsar.data import Data
from torchsar.dictionaries import Background
from torchsar.methods.base import Method, searched_keys
from torchsar.methods.declarations import TrainingTraits
from torchsar.methods.registry import make_method
from torchsar.methods.training import adapted, training_traits
from torchsar.pipeline.reconstruct import reconstruct
from torchsar.pipeline.result import Reconstruction
from torchsar.regularizers import LearnedProx, LearnedWeights, PowerNet, Regularizer, ShrinkageNet
from torchsar.solvers import IRLS, JointDescent, LearnedDEDR, MajorMinor, ProximalGradient, Solver
from torchsar.solvers.driver import Gradient

Prior = Literal["method", "network"]
_NOT_BY_DEFAULT = ("epsilon", "q")  # the first only smooths, and the second only rescales phase_weight
_ONCE_PER_SOLVE = ("sigma",)
_TAKERS: dict[type, tuple[type, ...]] = {
    PowerNet: (LearnedDEDR,),
    LearnedProx: (ProximalGradient,),
    LearnedWeights: (IRLS,),
    Regularizer: (IRLS, ProximalGradient),
}


class _Factor(nn.Module):
    """A learned multiple of a setting that follows the data, as "clutter" weights do."""

    def __init__(self, base: Tensor, factor: Learned) -> None:
        super().__init__()
        self.value, self.factor = base, factor

    def forward(self) -> Tensor:
        return self.value * self.factor()


class Trainable(nn.Module):
    """`method` with trainable settings. `.method` is what to pass to `reconstruct`.

    `learn` names the settings, as the solver calls them; by default all but ε, q and zeros. With
    `prior="network"`, a `ShrinkageNet` replaces the regularizer of `point` or `region`, and so does a `Regularizer` of
    your own. Any other module is the denoiser of `point`; if its weights are real, it gets (batch, 2, rows, columns).
    The network of `learned` is always trained: from the shipped weights, from a `PowerNet` that you give, or with
    `prior="network"` from nothing. A method that runs no solver learns the settings that it tunes.

    >>> import torchsar as ts
    >>> model = Trainable(ts.methods.Point(iterations=4, p=0.8), learn=["weight", "p"])
    >>> {name: tuple(each.shape) for name, each in model.named_parameters()}
    {'settings.regularizer/p.raw': (4,), 'settings.regularizer/weight.raw': (4,)}
    """

    def __init__(
        self,
        method: Method | type[Method] | str,
        *,
        learn: Sequence[str] | None = None,
        per_iteration: bool = True,
        prior: Prior | nn.Module = "method",
        gradient: Gradient = "unrolled",
    ) -> None:
        super().__init__()
        if gradient not in get_args(Gradient):
            raise unknown("gradient mode", gradient, get_args(Gradient))
        if not isinstance(prior, nn.Module) and prior not in get_args(Prior):
            raise unknown("prior", prior, get_args(Prior))
        prior, method = _as_regularizer(prior), make_method(method, {})
        if isinstance(prior, LearnedProx):
            method = method.model_copy(update=training_traits(method).for_denoiser)
        for key in searched_keys(method):
            raise InputError(f"a trained solver learns its {key}; set method.{key} to a number, or leave it out")
        self.untrained, self.gradient = method, gradient
        self.network: nn.Module | None = None
        traits = training_traits(adapted(method, self._put_parameters))
        if traits.template_solver is None:
            self._learn_own_settings(learn, prior)
        else:
            self._learn_solvers_settings(
                traits.template_solver(), traits, learn, require_flag("per_iteration", per_iteration), prior
            )

    def _learn_own_settings(self, learn: Sequence[str] | None, prior: Prior | nn.Module) -> None:
        """A method that runs no solver learns the settings that it can tune."""
        method, tunable, self.settings = self.untrained, list(self.untrained.tunes()), nn.ModuleDict()
        if not tunable or prior != "method":
            what = "no solver to take a prior" if tunable else "nothing to train"
            raise InputError(f"method {method.name!r} has {what}; choose an iterative one such as point")
        for key in tunable if learn is None else learn:
            if key not in tunable:
                raise unknown("setting to learn", key, tunable)
            self.settings[key] = Learned(require_number(f"method.{key}", getattr(method, key)))
        if not self.settings:
            raise InputError("there is nothing to learn; name some settings")

    def _learn_solvers_settings(
        self,
        solver: Solver,
        traits: TrainingTraits,
        learn: Sequence[str] | None,
        per_iteration: bool,
        prior: Prior | nn.Module,
    ) -> None:
        self.network = _network_for(solver, prior, traits)
        self._put_network(solver)

        found = {path: given for path, given in _settings_of(solver) if _can_learn(solver, path, given)}
        if self.network is not None:  # a prior of the user's keeps its own settings
            found = {path: given for path, given in found.items() if not path.startswith("regularizer/")}
        names = {path: path.rpartition("/")[2] for path in found}
        for name in learn or ():
            if name not in names.values():
                raise unknown("setting to learn", name, sorted(set(names.values())))
        self.settings = nn.ModuleDict()
        for path, given in found.items():
            if names[path] in learn if learn is not None else names[path] not in _NOT_BY_DEFAULT:
                follows_data = isinstance(given.value, Tensor)
                learned = Learned(
                    1.0 if follows_data else float(given.value), per_iteration and names[path] not in _ONCE_PER_SOLVE
                )
                learned.confine(path, Range() if follows_data else given.valid)
                self.settings[path] = learned
        if not list(self.parameters()):
            raise InputError("there is nothing to learn; name some settings")
        self._put_parameters(solver)  # sizes the per-iteration parameters, and refuses them with implicit gradients

    def forward(self, data: Data, **options: Any) -> Reconstruction:
        """`ts.reconstruct(data, self.method, **options)`."""
        return reconstruct(data, self.method, **options)

    @property
    def method(self) -> Method:
        """The method, with these parameters in every solver that it makes."""
        if training_traits(self.untrained).template_solver is None:
            return self.untrained.model_copy(update=dict(self.settings))
        sets_the_steps = self.network is not None or any(path.endswith("epsilon") for path in self.settings)
        return adapted(
            self.untrained, self._put_parameters, implicit=self.gradient == "implicit" and not sets_the_steps
        )

    def values(self) -> dict[str, list[float]]:
        """Each learned setting's value at each iteration; for one that follows the data, its factor."""
        return {
            path: each.value.detach().flatten().tolist()
            for path, each in self.settings.items()
            if isinstance(each, Learned)
        }

    def _put_parameters(self, solver: Solver) -> Solver:
        solver.gradient = self.gradient
        self._put_network(solver)
        givens = dict(_settings_of(solver))
        for path, learned in self.settings.items():
            assert isinstance(learned, Learned)
            if path == "step_size" and isinstance(solver, MajorMinor):
                continue  # it moves no fixed point
            if path not in givens:
                raise InputError(f"the trained weights set {path!r}, which this solver does not have")
            owner, _, name = path.replace("/", ".").rpartition(".")
            base = givens[path].value
            solver.get_submodule(owner).add_module(
                name, _Factor(base, learned) if isinstance(base, Tensor) else learned
            )
        solver.unroll(solver)
        return solver

    def _put_network(self, solver: Solver) -> None:
        if self.network is not None:
            solver.add_module("network" if isinstance(solver, LearnedDEDR) else "regularizer", self.network)


def _settings_of(solver: Solver) -> Iterator[tuple[str, Given]]:
    return ((path.replace(".", "/"), each) for path, each in solver.named_modules() if isinstance(each, Given))


def _can_learn(solver: Solver, path: str, given: Given) -> bool:
    if isinstance(solver.get_submodule(path.replace("/", ".").rpartition(".")[0]), Background):
        return False  # only some scenes get one
    if isinstance(solver, MajorMinor) and (
        path == "regularizer/epsilon" or (path == "regularizer/p" and equals(given, 1))
    ):
        return False
    has_exact_prox = isinstance(solver, ProximalGradient) and not isinstance(solver, JointDescent)
    return not equals(given, 0) and not (has_exact_prox and path in ("regularizer/p", "regularizer/epsilon"))


def _as_regularizer(prior: Prior | nn.Module) -> Prior | nn.Module:
    if isinstance(prior, str | Regularizer | PowerNet):
        return prior
    if isinstance(prior, ShrinkageNet):
        return LearnedWeights(prior) if prior.weights else LearnedProx(prior)
    return LearnedProx(prior, planes=not any(each.is_complex() for each in prior.parameters()))


def _network_for(solver: Solver, prior: Prior | nn.Module, traits: TrainingTraits) -> nn.Module | None:
    if isinstance(prior, nn.Module):
        takers = next(solvers for kind, solvers in _TAKERS.items() if isinstance(prior, kind))
        if type(solver) not in takers:
            raise InputError(
                f"a {type(prior).__name__} is a prior for {takers[0].__name__}, and this method runs "
                f"{type(solver).__name__}; a denoiser suits method point"
            )
        return prior
    if traits.network is not None:
        return PowerNet() if prior == "network" else traits.network().requires_grad_()
    if prior != "network":
        return None
    if type(solver) is IRLS:
        return LearnedWeights(ShrinkageNet(weights=True))
    if type(solver) is ProximalGradient:
        return LearnedProx(ShrinkageNet())
    raise InputError(f"a network can be the prior of IRLS or ProximalGradient only, not of {type(solver).__name__}")
