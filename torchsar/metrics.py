"""Figures of merit for images."""

from torchsar.analysis.metrics import (
    equivalent_looks,
    error_db,
    log_error_db,
    main_lobe_width,
    peak_near,
    peak_sidelobe_db,
    sidelobe_energy_db,
)

__all__ = [
    "equivalent_looks",
    "error_db",
    "log_error_db",
    "main_lobe_width",
    "peak_near",
    "peak_sidelobe_db",
    "sidelobe_energy_db",
]
