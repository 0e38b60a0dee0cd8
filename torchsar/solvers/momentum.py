"""Momentum that builds up over the steps that go downhill, and starts again after one that does not."""

from torch import Tensor

from torchsar.linalg.batch import per_item

_MOST = 0.9
_STEPS_TO_GO = 30  # on Gotcha and MSTAR, the distance to the solution is under this many times the last step


def ahead(descents: Tensor, *moves: tuple[Tensor, Tensor]) -> list[Tensor]:
    """Where the next step starts, for each pair of a new and an old value, after so many `descents` in a row."""
    back = -_share(descents)
    return [new.lerp(old, per_item(back, new).to(new.dtype)) for new, old in moves]


def distance_to_go(drift: Tensor, steps: Tensor, descents: Tensor) -> Tensor:
    """As a share, from the driver's `drift`. A step just after a restart is short for want of momentum."""
    return drift * (_STEPS_TO_GO / steps).clamp(max=1) * _MOST / _share(descents).clamp(min=1 - _MOST)


def _share(descents: Tensor) -> Tensor:
    return (descents / (descents + 3)).clamp(max=_MOST)
