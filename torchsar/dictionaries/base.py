"""The contract of a dictionary, and its operator on images of one size."""

from collections import Counter
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from torchsar.core.autocast import in_full_precision
from torchsar.core.parameters import Scalar, as_setting
from torchsar.core.tensors import cast_like
from torchsar.kernels.choice import compiled, empty
from torchsar.operators import LinearOperator
from torchsar.operators.storage import TensorStore

Shape = tuple[int, int]


class Dictionary(nn.Module):
    """Families of atoms, for images of any size.

    >>> from torchsar.dictionaries import Regions, Spikes
    >>> (Spikes() + Regions(weight=0.5)).on((4, 5)).input_shape
    (40,)
    """

    def families(self) -> list["Atoms"]:
        """The sub-dictionaries, in the order of their coefficients."""
        raise NotImplementedError

    def on(self, shape: Sequence[int]) -> "Synthesis":
        """The operator `Φ` from coefficients to images of this shape."""
        rows, columns = shape
        return Synthesis(self.families(), (rows, columns))

    def __add__(self, other: "Dictionary") -> "Dictionary":
        return _Union(self.families() + other.families()) if isinstance(other, Dictionary) else NotImplemented


class Atoms(Dictionary):
    """One family of atoms. `weight` multiplies the penalty on its coefficients.

    A new family supplies `name`, `norms`, `synthesize` and `analyze`. They work on real tensors, and the atoms need
    not have unit norm.

    >>> class Rows(Atoms):
    ...     name = "rows"
    ...     def norms(self, shape): return torch.full((shape[0],), shape[1] ** 0.5)
    ...     def synthesize(self, coefficients, shape): return coefficients[..., None].expand(-1, *shape)
    ...     def analyze(self, images): return images.sum(-1)
    >>> Rows().on((2, 4))(torch.tensor([2.0, 0.0]))[0]
    tensor([1., 1., 1., 1.])
    """

    name: str

    def __init__(self, weight: Scalar = 1.0) -> None:
        super().__init__()
        self.weight = as_setting(f"the weight of the {self.name}", weight)

    def families(self) -> list["Atoms"]:
        return [self]

    def norms(self, shape: Shape) -> Tensor:
        """The norm of each atom, on the CPU. Raises if the family does not fit images of this shape."""
        raise NotImplementedError

    def synthesize(self, coefficients: Tensor, shape: Shape) -> Tensor:
        """The sums of the atoms, from (batch, atoms) to (batch, rows, columns)."""
        raise NotImplementedError

    def analyze(self, images: Tensor) -> Tensor:
        """The adjoint of `synthesize`: each atom's inner product with each image."""
        raise NotImplementedError

    def synthesize_scaled(self, coefficients: Tensor, scales: Tensor, shape: Shape) -> Tensor:
        """`synthesize` of the coefficients times `scales`. A family with many atoms can save that pass."""
        return self.synthesize(coefficients * scales, shape)

    def analyze_into(self, images: Tensor, scales: Tensor, target: Tensor) -> None:
        """Write `analyze(images) * scales` to `target`, likewise. It is used where no derivative is taken."""
        torch.mul(self.analyze(images), scales, out=target)


class _Union(Dictionary):
    def __init__(self, members: Sequence[Atoms]) -> None:
        super().__init__()
        self.members = nn.ModuleList(members)

    def families(self) -> list[Atoms]:
        return [member for member in self.members if isinstance(member, Atoms)]


class Synthesis(LinearOperator):
    """`Φ`: the sum of unit-norm atoms, each times its coefficient."""

    def __init__(self, families: Sequence[Atoms], shape: Shape) -> None:
        norms = [family.norms(shape) for family in families]
        self.counts, self.shape = [len(each) for each in norms], shape
        super().__init__((sum(self.counts),), shape)
        self.families, self.members = list(families), nn.ModuleList(families)
        self.scales = _Scales(1 / torch.cat(norms))

    def forward(self, x: Tensor) -> Tensor:
        self.check_input(x)
        first, *others = self.parts(x).values()
        return sum(others, first)

    @in_full_precision
    def adjoint(self, y: Tensor) -> Tensor:
        self.check_output(y)
        if y.is_complex() or not compiled(
            "boxes", self.input_shape[0] // 4, y, self.scales(y), *self.members.parameters()
        ):
            return torch.cat([_by_plane(family.analyze, y, 2) for family in self.families], -1) * self.scales(y)
        images, coefficients = y.reshape(-1, *self.shape), empty(*y.shape[:-2], *self.input_shape)
        targets = coefficients.view(len(images), -1).split(self.counts, -1)
        for family, scales, target in zip(self.families, self.scales(y).split(self.counts), targets, strict=True):
            family.analyze_into(images, scales, target)
        return coefficients

    @in_full_precision
    def parts(self, coefficients: Tensor) -> dict[str, Tensor]:
        """Each family's share of the image, by name."""
        pieces = zip(coefficients.split(self.counts, -1), self.scales(coefficients).split(self.counts), strict=True)
        parts, seen = {}, Counter[str]()
        for family, (piece, scales) in zip(self.families, pieces, strict=True):
            seen[family.name] += 1
            name = family.name if seen[family.name] == 1 else f"{family.name}_{seen[family.name]}"
            parts[name] = _by_plane(family.synthesize_scaled, piece, 1, scales, self.shape)
        return parts

    def mean_gain(self, like: Tensor) -> Tensor:
        return like.real.new_ones(())


class _Scales(TensorStore):
    values: Tensor

    def __init__(self, values: Tensor) -> None:
        super().__init__()
        self.hold("values", values)

    def forward(self, like: Tensor) -> Tensor:
        return self.table(self._matched, like)

    def _matched(self, like: Tensor) -> Tensor:
        return cast_like(self.values, like)


def _by_plane(transform: Callable[..., Tensor], values: Tensor, ndim: int, *arguments: Tensor | Shape) -> Tensor:
    """A real transform with one batch axis, applied to any batch, real or complex."""
    if values.is_complex():
        planes = _by_plane(transform, torch.stack([values.real, values.imag]), ndim, *arguments)
        return torch.complex(planes[0], planes[1])
    result = transform(values.reshape(-1, *values.shape[-ndim:]), *arguments)
    return result.reshape(*values.shape[:-ndim], *result.shape[1:])
