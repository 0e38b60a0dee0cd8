"""How trained parameters get into a method."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from torch import Tensor, nn

from torchsar.core.fingerprint import fingerprint
from torchsar.core.parameters import Learned
from torchsar.core.reuse import digest_of
from torchsar.methods.base import Method
from torchsar.methods.declarations import TrainingTraits
from torchsar.solvers import Solver

M = TypeVar("M", bound=Method)


def training_traits(method: Method) -> TrainingTraits:
    """What training needs to know of it."""
    return method._training_traits()


def is_trained(method: Method) -> bool:
    """Whether it has learned settings, or a prior of the user's."""
    return method._is_trained


def adapted(method: M, adapt: Callable[[Solver], Solver], *, implicit: bool = False) -> M:
    """The method, with `adapt` applied to each solver that it makes.

    With `implicit`, only the solver's fixed point matters to the parameters, and not its steps.
    """
    copy = method.model_copy()
    copy._put_trained_parameters, copy._has_implicit_gradients = adapt, implicit
    return copy


def with_current_values(method: M) -> M:
    """A solver reads a `Learned` setting itself. A method that runs none gets the value that it has now."""
    learned = {key: value for key, value in method if isinstance(value, Learned)}
    if not learned or training_traits(method).template_solver is not None:
        return method
    return method.model_copy(update={key: value() for key, value in learned.items()})


def parameter_digest(method: Method) -> str:
    """Stands for what the text of its settings does not show: their tensors, its solver's, and the user's code."""
    template = training_traits(method).template_solver
    solver = template() if template and method._put_trained_parameters else None
    trained = [method._put_trained_parameters(solver)] if solver and method._put_trained_parameters else []
    digest = hashlib.sha256(repr([fingerprint(each) for each in (type(method), *trained)]).encode())
    for value in (*(each for _, each in method), *trained):
        tensors = value.state_dict().values() if isinstance(value, nn.Module) else [value]
        digest.update(digest_of(*(each for each in tensors if isinstance(each, Tensor))).encode())
        if isinstance(value, Path) and value.is_file():
            digest.update(value.read_bytes())
    return digest.hexdigest()[:16]
