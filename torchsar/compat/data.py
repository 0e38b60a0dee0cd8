"""Data from before there were headers, when `metadata` held the same facts.

Pickles hold such metadata, and so do programs that pass on `data.metadata` when they rebuild data. Only entries as
torchsar writes them count, so a user's own `path` or `units` steers nothing.
"""

from collections.abc import Mapping
from functools import wraps
from pathlib import Path
from typing import Any

from torchsar.data.bands import Band
from torchsar.data.header import NO_SPACING, Axes, Header, Provenance
from torchsar.geometry.georeference import Georeference, GroundPlane


def add_headers(module: Any) -> None:
    module.Band = Band  # its home in what 3507541 saved
    for kind in (module.PhaseHistory, module.ComplexImage):
        kind.__init__, kind.__setstate__ = _deriving_its_header(kind.__init__), _restore


def header_of(metadata: Mapping[str, Any]) -> Header:
    """The inverse of `describe`, as far as it steers anything."""

    def text(key: str) -> str:
        return value if isinstance(value := metadata.get(key), str) else ""

    def texts(key: str) -> tuple[str, ...]:
        values = metadata.get(key)
        return (
            tuple(values) if isinstance(values, list | tuple) and all(isinstance(each, str) for each in values) else ()
        )

    source, place, axes = text("format"), metadata.get("place"), texts("axes")
    place = place if isinstance(place, Georeference | GroundPlane) else None
    azimuth = next((axis for axis, name in enumerate(axes) if name in ("azimuth", "cross-range")), None)
    sicd = Path(text("path")) if source == "SICD" and place and text("path") else None
    return Header(
        channels=texts("channels") or ((text("channel"),) if text("channel") else ()),
        polarization=text("polarization"),
        wavefronts="plane" if source and text("wavefronts") == "plane" else None,
        axes=Axes(axes[0], axes[1], azimuth if source else None) if len(axes) == 2 else Axes(),
        has_spacing=text("units") != NO_SPACING,
        georeference=place,
        first_pixel=metadata.get("first pixel", (0, 0)) if place else (0, 0),
        provenance=Provenance(source, sicd=sicd, has_even_gain=source == "CPHD"),
    )


def _deriving_its_header(initialize: Any) -> Any:
    @wraps(initialize)
    def initialize_with_header(data: Any, *arguments: Any, **keywords: Any) -> None:
        initialize(data, *arguments, **keywords)
        if keywords.get("header") is None and data.metadata:
            vars(data)["header"] = header_of(data.metadata)

    return initialize_with_header


def _restore(data: Any, state: dict[str, Any]) -> None:
    vars(data).update(state, header=state.get("header") or header_of(state["metadata"]))
