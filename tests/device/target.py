"""The device under test: `DEVICE`, or else the stand-in of tools/standin.py, which also counts."""

import os

import pytest
import torch

DEVICE = os.environ.get("DEVICE") or "standin"
if DEVICE == "standin":
    from standin import counting as counting

HAS_FLOAT64 = not torch.empty(0, device=DEVICE).is_mps
counted = pytest.mark.skipif(DEVICE != "standin" or not HAS_FLOAT64, reason="counts are taken on the plain stand-in")


def is_there(tensor):
    return tensor.device.type == torch.device(DEVICE).type
