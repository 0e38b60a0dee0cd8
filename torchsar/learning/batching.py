"""Several examples as one, so that they take one solve."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch

from torchsar.core.errors import InputError
from torchsar.core.reuse import digest_of
from torchsar.corrections.equalizing import equalized
from torchsar.data import ComplexImage, Data, Header, PhaseHistory, RawEchoes
from torchsar.data.stacking import stack_apertures
from torchsar.learning.datasets import Example
from torchsar.measurements.measured import Measured
from torchsar.methods.base import Method
from torchsar.pipeline.settings import PlanSettings


def collate(items: Sequence[Any]) -> Any:
    """For a DataLoader's `collate_fn`: measurements of one size become one with a batch axis, and tensors a stack.

    >>> import torchsar as ts
    >>> data, truth = collate([(ts.ComplexImage(torch.ones(4, 5) * 1j, 1.0, ts.Band()), torch.ones(4, 5))] * 3)
    >>> data.samples.shape, truth.shape
    (torch.Size([3, 4, 5]), torch.Size([3, 4, 5]))
    """
    first = items[0]
    if isinstance(first, tuple | list):
        return [collate(parts) for parts in zip(*items, strict=True)]
    if isinstance(first, Measured):
        if any(getattr(each, "operator", None) is not first.operator or each.shape != first.shape for each in items):
            raise InputError("the items of a batch of ts.Measured must share one operator")
        return Measured(first.operator, torch.stack([each.samples for each in items]))
    if not isinstance(first, Data):
        return torch.utils.data.default_collate(list(items))
    if any(
        type(each) is not type(first) or each.samples.ndim != 2 or each.samples.shape[-1] != first.samples.shape[-1]
        for each in items
    ):
        raise InputError("a batch takes measurements of one kind and size, each with one channel")
    if isinstance(first, PhaseHistory):
        return _stacked_pulses(items)
    if isinstance(first, RawEchoes):
        if any((each.radar, each.shape) != (first.radar, first.shape) for each in items):
            raise InputError("the raw echoes of a batch must share their radar and their size")
        samples, present = (torch.stack([getattr(each, name) for each in items]) for name in ("samples", "present"))
        return RawEchoes(samples, first.radar, None if present.all() else present, header=first.header)
    header = Header(detection=first.header.detection)
    if any(
        (each.grid, each.bands, each.header.detection) != (first.grid, first.bands, header.detection) for each in items
    ):
        raise InputError("the images of a batch must share their size, spacing and band, and their looks if detected")
    masks = [torch.ones(first.grid.shape, dtype=torch.bool) if each.mask is None else each.mask for each in items]
    mask = torch.stack(masks) if any(each.mask is not None for each in items) else None
    return ComplexImage(
        torch.stack([each.samples for each in items]), first.spacing, first.bands, mask=mask, header=header
    )


def batched(examples: Sequence[Example], method: Method, settings: PlanSettings) -> Iterator[tuple[list[int], Example]]:
    """The places of examples for which a batch gives what a loop gives, and those as one."""
    groups: dict[Hashable, list[int]] = {}
    for index, example in enumerate(examples):
        groups.setdefault(_kind_of(example, method, settings) or index, []).append(index)
    for places in groups.values():
        first, parts = examples[places[0]], [examples[place] for place in places]
        if len(parts) == 1:
            yield places, first
            continue
        data = collate([each.data for each in parts])
        if isinstance(data, PhaseHistory):  # each has an even gain, which the batch as a whole need not seem to have
            data = replace(
                data, header=replace(data.header, provenance=replace(data.header.provenance, has_even_gain=True))
            )
        truth = None if first.truth is None else torch.stack([each.truth for each in parts if each.truth is not None])
        yield places, Example(data, first.grid, truth, batch=len(parts))


def _kind_of(example: Example, method: Method, settings: PlanSettings) -> Any:
    """What examples of one batch share; None for one that goes alone."""
    data, truth, needs = example.data, example.truth, method.needs()
    is_alone = needs.joint_channels or needs.measurement or example.other_look or example.batch
    if (
        is_alone
        or settings.autofocus
        or settings.frequency_fraction < 1
        or settings.subapertures.width
        or settings.tiles.size
    ):
        return None
    shared = type(data), data.samples.shape, example.grid, None if truth is None else (truth.shape, truth.is_complex())
    if isinstance(data, Measured):
        return (shared, id(data.operator)) if len(data.shape) == data.operator.space_axes else None
    if data.samples.ndim != 2:
        return None
    if isinstance(data, ComplexImage):
        return shared, data.spacing, data.bands
    if isinstance(data, RawEchoes):  # one that is to be estimated would be so from the first of a batch
        return None if None in (data.radar.doppler_centroid, data.radar.doppler_bandwidth) else (shared, data.radar)
    if settings.equalize and needs.corrections and equalized(data)[1] is not None:
        return None
    geometry, is_plane = data.geometry, "plane" in (data.header.wavefronts, settings.model)
    # Otherwise the grid and the model would follow from all the geometries together.
    is_fixed = (is_plane or settings.model == "exact") and (
        example.grid or (settings.grid.shape and settings.grid.spacing)
    )
    own = None if is_fixed else digest_of(geometry.frequencies, geometry.antenna_positions)
    return shared, data.header.wavefronts, geometry.receivers is None, own


def _stacked_pulses(items: Sequence[PhaseHistory]) -> PhaseHistory:
    first = items[0]
    if any(each.geometry is not first.geometry or each.header != first.header for each in items):
        batch = stack_apertures(items)
        names = tuple(f"item {index}" for index in range(len(items)))  # or a volume would take them for its passes
        return replace(batch, header=replace(batch.header, channels=names))
    masks = torch.stack([each.present for each in items]) if any(each.mask is not None for each in items) else None
    masks = masks[0] if masks is not None and (masks == masks[0]).all() else masks
    return PhaseHistory(torch.stack([each.samples for each in items]), first.geometry, masks, header=first.header)
