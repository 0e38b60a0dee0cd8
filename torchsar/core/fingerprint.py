"""What tells one network or function of a user's from another, its tensors aside."""

from collections.abc import Iterator
from functools import partial
from types import CodeType, FunctionType

from torch import Tensor, nn

_PLAIN = (bool, int, float, complex, str, type(None))
_OWN_PACKAGES = ("builtins", "torch", "torchsar")  # whose code a version stands for
_DEEPEST = 4


def fingerprint(value: object, depth: int = _DEEPEST) -> list[object]:
    """Classes, code and plain attributes, with those of the modules and the functions that they name.

    >>> fingerprint(nn.LeakyReLU(0.1)) == fingerprint(nn.LeakyReLU(0.1)) != fingerprint(nn.LeakyReLU(0.2))
    True
    """
    if isinstance(value, _PLAIN) or depth < 0:
        return [value] if isinstance(value, _PLAIN) else []
    if isinstance(value, Tensor):  # that is in no state_dict
        return [hash(tuple(value.detach().abs().flatten()[:64].tolist()))]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_names, *(fingerprint(each, depth) for each in value.co_consts)]
    return [
        getattr(value, "__qualname__", type(value).__qualname__),
        *(fingerprint(each, depth - 1) for each in _parts(value)),
    ]


def _parts(value: object) -> Iterator[object]:
    if isinstance(value, tuple | list):
        yield from value
    elif isinstance(value, partial):
        yield from (value.func, *value.args, *value.keywords.values())
    elif isinstance(value, FunctionType) and _is_users(value):
        yield from (value.__code__, value.__defaults__, *(each.cell_contents for each in value.__closure__ or ()))
        yield from (value.__globals__.get(name) for name in value.__code__.co_names)
    elif isinstance(value, type):
        classes = filter(_is_users, value.__mro__)
        yield from (each for kind in classes for each in vars(kind).values() if isinstance(each, FunctionType))
    elif isinstance(value, nn.Module):
        yield from value.parameters()
        for module in value.modules():
            yield type(module)
            yield from (each for name, each in vars(module).items() if name[0] != "_" and name != "training")


def _is_users(item: type | FunctionType) -> bool:
    return str(item.__module__).partition(".")[0] not in _OWN_PACKAGES
