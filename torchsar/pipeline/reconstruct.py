"""`reconstruct`: from data and keys to a result."""

import inspect
import os
import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchsar.core.autocast import in_full_precision
from torchsar.core.errors import ModelWarning
from torchsar.core.settings import Settings
from torchsar.data.image_file import ImageFile
from torchsar.data.source import Data, Source
from torchsar.mapping.settings import MapSettings
from torchsar.measurements.measured import Measured
from torchsar.methods.base import Method
from torchsar.methods.priors import Prior, with_prior
from torchsar.methods.registry import make_method
from torchsar.pipeline.calibrating import doubts_of_level, doubts_of_method
from torchsar.pipeline.partition import Execution
from torchsar.pipeline.plan import Plan, make_plan
from torchsar.pipeline.result import Reconstruction, view_of
from torchsar.pipeline.settings import PlanSettings
from torchsar.solvers.driver import Progress


def reconstruct(
    data: Data | Source | Measured,
    method: str | Method | type[Method] = "point",
    *,
    prior: Prior | None = None,
    progress: Progress | None = None,
    scratch: str | os.PathLike[str] | None = None,
    **settings: Any,
) -> Reconstruction:
    """Form an enhanced image of `data`. Further keywords are the method's settings, such as `weight` and `p`.

    The keywords are the command line's keys, with a mapping for each group: `grid` may give any of `shape`, `spacing`
    and `center`, and the rest is derived from the data. Gradients flow to the samples and to any `Learned` setting.
    With a `scratch` folder, a tiled image is instead kept in files there, and the same call resumes after a stop.
    A denoiser, a network or a regularizer as `prior` takes the place of the method's own, as in `Trainable`.

    >>> import torchsar as ts
    >>> data = ts.simulation.simulate(ts.simulation.Scatterers([[1, 2]], [3j]), ts.simulation.circular_aperture())
    >>> result = reconstruct(data, "point", p=1, weight=0.1, grid={"shape": (32, 32), "spacing": 0.25})
    >>> int((result.power > 0).sum()), round(result.image.imag.max().item(), 1)
    (1, 2.7)
    """
    keys = {key: settings.pop(key) for key in PlanSettings.model_fields if key in settings}
    method = make_method(method, settings)
    if prior is not None:
        method = (
            make_method(method, {"prior": prior}) if "prior" in type(method).model_fields else with_prior(method, prior)
        )
    plan = make_plan(data, method, PlanSettings.parse(keys))
    return run_plan(plan, Execution(progress, None if scratch is None else Path(scratch)), data.metadata)


@in_full_precision
def run_plan(plan: Plan, execution: Execution, metadata: Mapping[str, Any]) -> Reconstruction:
    """The result of a plan, whose report will print `metadata`."""
    for doubt in plan.partition.doubts():
        warnings.warn(doubt, ModelWarning, stacklevel=4)
    started, picture, source = time.perf_counter(), plan.run(execution), plan.corrected.source
    result = Reconstruction(
        **vars(picture.solution),
        power=picture.power,
        grid=picture.grid,
        method=plan.method,
        seconds=plan.seconds + time.perf_counter() - started,
        metadata=metadata,
        focus=plan.corrected.focus,
        _header=source.header,
        _products=picture.products,
        _matched=picture.matched,
        _source_grid=source.grid if isinstance(source, ImageFile) else None,
        _mapping=MapSettings(**plan.partition.settings.pick(*MapSettings.model_fields)),
        _on_disk=execution.scratch if plan.partition.is_tiled else None,
    )
    view = view_of(result)
    for doubt in doubts_of_level(view) + doubts_of_method(plan.method) if plan.partition.calibrator else ():
        warnings.warn(doubt, ModelWarning, stacklevel=4)
    for name, kind in result._kinds.items():
        for doubt in kind.doubts(name, view):
            warnings.warn(doubt, ModelWarning, stacklevel=4)
    return result


def _with_plan_keys(signature: inspect.Signature) -> inspect.Signature:
    """So that `help` lists them, though only `PlanSettings` spells them out. None leaves a group at its defaults."""
    data, method, *others = signature.parameters.values()
    defaults = {
        key: None if isinstance(each.default, Settings) else each.default
        for key, each in PlanSettings.model_fields.items()
    }
    keys = [inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=each) for key, each in defaults.items()]
    return signature.replace(parameters=[data, method, *keys, *others])


reconstruct.__signature__ = _with_plan_keys(inspect.signature(reconstruct))  # type: ignore[attr-defined]
