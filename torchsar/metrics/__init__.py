"""Figures of merit for images."""

from torchsar.metrics.images import (
    equivalent_looks,
    error_db,
    log_error_db,
    main_lobe_width,
    peak_near,
    peak_sidelobe_db,
    phase_error_left,
    sidelobe_energy_db,
)
from torchsar.metrics.split_look import split_look_gain
from torchsar.metrics.split_look_covariance import split_look_covariance_gain

__all__ = [
    "equivalent_looks",
    "error_db",
    "log_error_db",
    "main_lobe_width",
    "peak_near",
    "peak_sidelobe_db",
    "phase_error_left",
    "sidelobe_energy_db",
    "split_look_covariance_gain",
    "split_look_gain",
]
