"""A method whose solver's settings are parameters."""

from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, get_args

from torch import Tensor, nn

from torchsar.core.errors import InputError, require_flag, unknown
from torchsar.core.parameters import Given, Learned, Range, equals, require_number
from torchsar.data import Data
from torchsar.dictionaries import Background
from torchsar.kernels.choice import is_constant_on_cpu
from torchsar.measurements.measured import Measured
from torchsar.methods.base import Method, scales_of, searched_keys
from torchsar.methods.priors import Prior, fitted_to, put_network
from torchsar.methods.registry import make_method
from torchsar.methods.training import adapted, training_traits
from torchsar.pipeline.reconstruct import reconstruct
from torchsar.pipeline.result import Reconstruction
from torchsar.regularizers import Denoiser, LearnedProx, LearnedWeights
from torchsar.regularizers.calling import first_of, takes_sigma
from torchsar.solvers import JointDescent, MajorMinor, ProximalGradient, Solver
from torchsar.solvers.driver import Gradient
from torchsar.solvers.splitting import Splitting

MODEL_KEYS = ("learn", "per_iteration", "prior", "gradient", "per_stage")  # of those under `train`
_NOT_BY_DEFAULT = ("epsilon", "q")  # the first only smooths, and the second only rescales phase_weight
_ONCE_PER_SOLVE = ("sigma",)  # of a graph
_NOISE_LEVEL = "regularizer/sigma"


class _Factor(nn.Module):
    """A learned multiple of a setting that follows the data, as "clutter" weights do."""

    def __init__(self, base: Tensor, factor: Learned) -> None:
        super().__init__()
        self.value, self.factor = base, factor

    def forward(self) -> Tensor:
        base, factor = self.value, self.factor()
        if base.ndim == 0 and is_constant_on_cpu(base):  # as a number, it leaves the factor's device and precision
            return float(base) * factor
        return base * (factor.cpu() if base.is_cpu else factor)


class Trainable(nn.Module):
    """`method` with trainable settings. `.method` is what to pass to `reconstruct`.

    `learn` names the settings, as the solver calls them; by default all but ε, q and zeros. With `prior="network"`, a
    `ShrinkageNet` replaces the regularizer, as does a `Regularizer` of your own. Any other module is the denoiser of
    `point`, `hqs`, `pnp_admm` or `primal_dual`. If its weights are real, it gets (batch, 2, rows, columns), and see
    `Denoiser` for the rest. With `per_stage`, or as an `nn.ModuleList`, each iteration has a network of its own.
    The network of `learned` is always trained: from the shipped weights, from a `PowerNet` that you give, or with
    `prior="network"` from nothing. A method that runs no solver learns the settings that it tunes.

    >>> import torchsar as ts
    >>> model = Trainable(ts.methods.Point(iterations=4, p=0.8), learn=["weight", "p"])
    >>> {name: tuple(each.shape) for name, each in model.named_parameters()}
    {'settings.regularizer/p.raw': (4,), 'settings.regularizer/weight.raw': (4,)}
    """

    _options: Mapping[str, Any] = MappingProxyType({})  # a model that an earlier release pickled has neither
    _own_prior: str | None = None

    def __init__(
        self,
        method: Method | type[Method] | str,
        *,
        learn: Sequence[str] | None = None,
        per_iteration: bool = True,
        prior: Prior = "method",
        gradient: Gradient = "unrolled",
        per_stage: bool = False,
    ) -> None:
        super().__init__()
        if gradient not in get_args(Gradient):
            raise unknown("gradient mode", gradient, get_args(Gradient))
        method = make_method(method, {})
        if method.tune:
            raise InputError(
                "a trained solver learns its settings; leave out method.tune, or start from those that it chose"
            )
        for key in searched_keys(method):
            raise InputError(f"a trained solver learns its {key}; set method.{key} to a number, or leave it out")
        method, network = fitted_to(method, prior, require_flag("per_stage", per_stage))
        self.untrained, self.gradient, self.network = method, gradient, network
        is_own = not isinstance(prior, str)
        values = learn and list(learn), per_iteration, "method" if is_own else prior, gradient, per_stage
        self._options = dict(zip(MODEL_KEYS, values, strict=True))
        self._own_prior = class_name(prior) if is_own else None
        template = training_traits(adapted(method, self._put_parameters)).template_solver
        if template is None:
            self._learn_own_settings(learn)
        else:
            self._learn_solvers_settings(template(), learn, require_flag("per_iteration", per_iteration))

    def _learn_own_settings(self, learn: Sequence[str] | None) -> None:
        """A method that runs no solver learns the settings that it can tune."""
        method, tunable, self.settings = self.untrained, list(scales_of(self.untrained)), nn.ModuleDict()
        if not tunable:
            raise InputError(f"method {method.name!r} has nothing to train; choose an iterative one such as point")
        for key in tunable if learn is None else learn:
            if key not in tunable:
                raise unknown("setting to learn", key, tunable)
            self.settings[key] = Learned(require_number(f"method.{key}", getattr(method, key)))
        if not self.settings:
            raise InputError("there is nothing to learn; name some settings")

    def _learn_solvers_settings(self, solver: Solver, learn: Sequence[str] | None, per_iteration: bool) -> None:
        self._put_network(solver)
        found = {path: given for path, given in _settings_of(solver) if _can_learn(solver, path, given)}
        if self.network is not None:  # a prior of the user's keeps its own settings
            has_level = isinstance(self.network, Denoiser) and takes_sigma(self.network.module)
            found = {
                path: given
                for path, given in found.items()
                if not path.startswith("regularizer/") or (has_level and path == _NOISE_LEVEL)
            }
        names = {path: path.rpartition("/")[2] for path in found}
        for name in learn or ():
            if name not in names.values():
                raise unknown("setting to learn", name, sorted(set(names.values())))
        self.settings = nn.ModuleDict()
        for path, given in found.items():
            if names[path] in learn if learn is not None else names[path] not in _NOT_BY_DEFAULT:
                follows_data = isinstance(given.value, Tensor)
                varies = per_iteration and (path == _NOISE_LEVEL or names[path] not in _ONCE_PER_SOLVE)
                learned = Learned(1.0 if follows_data else float(given.value), varies)
                learned.confine(path, Range() if follows_data else given.valid)
                self.settings[path] = learned
        if not list(self.parameters()):
            raise InputError("there is nothing to learn; name some settings")
        self._put_parameters(solver)  # sizes the per-iteration parameters, and refuses them with implicit gradients

    def forward(self, data: Data | Measured, **options: Any) -> Reconstruction:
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
            put_network(solver, self.network)


Model = Trainable | Method | type[Method] | str
"""Whatever stands for a method."""


def method_of(model: Model) -> Method:
    """With any trained parameters."""
    return model.method if isinstance(model, Trainable) else make_method(model, {})


def _settings_of(solver: Solver) -> Iterator[tuple[str, Given]]:
    return ((path.replace(".", "/"), each) for path, each in solver.named_modules() if isinstance(each, Given))


def _can_learn(solver: Solver, path: str, given: Given) -> bool:
    if isinstance(solver.get_submodule(path.replace("/", ".").rpartition(".")[0]), Background):
        return False  # only some scenes get one
    if isinstance(solver, MajorMinor) and (
        path == "regularizer/epsilon" or (path == "regularizer/p" and equals(given, 1))
    ):
        return False
    has_exact_prox = isinstance(solver, ProximalGradient | Splitting) and not isinstance(solver, JointDescent)
    return not equals(given, 0) and not (has_exact_prox and path in ("regularizer/p", "regularizer/epsilon"))


def class_name(prior: Any) -> str:
    """That of a network of the user's, as `prior=` would name it."""
    prior = first_of(prior.module if type(prior) in (Denoiser, LearnedProx, LearnedWeights) else prior)
    named = prior if hasattr(prior, "__qualname__") else type(getattr(prior, "_orig_mod", prior))
    return f"{named.__module__}.{named.__qualname__}"
