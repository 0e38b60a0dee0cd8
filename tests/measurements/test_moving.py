from dataclasses import replace

import pytest
import torch

import torchsar as ts
from tests.helpers import point_data, randn

PULSES = replace(point_data(), mask=randn(32, 32).abs() > 0.3)


@pytest.mark.parametrize(
    "data",
    [
        PULSES,
        ts.ComplexImage(randn(4, 5), 1.0, ts.Band()),
        ts.Measured(ts.operators.Diagonal(torch.ones(4, 5)), randn(4, 5)),
    ],
    ids=lambda each: type(each).__name__,
)
def test_to_changes_the_samples_alone_and_keeps_their_phase(data):
    for asked, dtype in ((torch.float32, torch.complex64), (torch.complex128, torch.complex128)):
        moved = data.to(asked)
        assert type(moved) is type(data) and torch.equal(moved.samples, data.samples.to(dtype))
        assert all(value is vars(moved)[key] for key, value in vars(data).items() if key != "samples")
    assert data.to(device="meta").samples.is_meta and data.samples.is_cpu
    with pytest.raises(ts.InputError, match="use complex64 or complex128"):
        data.to(torch.float16)
