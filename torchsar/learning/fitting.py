"""Training from Python, on any dataset of torch's."""

import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor
from torch.utils.data import Dataset

from torchsar.core.errors import InputError, require_count, require_flag
from torchsar.core.processes import ProcessGroup
from torchsar.io.writers.config import shipped_config
from torchsar.io.writers.folder import require_writable
from torchsar.learning import storage
from torchsar.learning.checkpoints import Run
from torchsar.learning.items import Items, example_of
from torchsar.learning.losses import Loss
from torchsar.learning.model import MODEL_KEYS, Trainable
from torchsar.learning.runs import write_run
from torchsar.learning.task import Task, Training
from torchsar.learning.training import train
from torchsar.measurements.settings import choose_device
from torchsar.pipeline.settings import PlanSettings


def fit(
    model: Trainable,
    dataset: Dataset | Sequence[Any],
    validation: Dataset | Sequence[Any] | None = None,
    *,
    grid: Any = None,
    loss: Loss | Callable[[Tensor, Tensor], Tensor] | None = None,
    epochs: int | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    **keys: Any,
) -> list[dict[str, Any]]:
    """Train `model` with the loop of `torchsar train`, and return a row of metrics per step.

    An item of a dataset is a `PhaseHistory`, a `ComplexImage` or a `Measured`, alone or in a pair with its true image
    or power map. `loss` is a name, or a function of a batch of images and of their truths that gives one number, or one
    for each. `keys` are those under `train`, and those of `reconstruct`, such as `margin` and `device`. The rows'
    validation loss is on each item of `validation`, or else on the first 16 of `dataset`. `epochs` takes the place of
    `steps`; then it comes after each epoch, or with no `validation` and no `output` after the last, on one batch. The
    folder `output` gets the run and its checkpoint, from which the same call resumes. The model is validated, and left,
    in `eval` mode. It is moved to `device`, which by default is where the items or the model have been moved to.

    >>> import torch, torchsar as ts
    >>> image = torch.zeros(8, 8, dtype=torch.complex64); image[2, 3] = 1
    >>> pairs = [(ts.ComplexImage(image + 0.01, 1.0, ts.Band()), image)]
    >>> rows = fit(Trainable(ts.methods.Point(iterations=2)), pairs, epochs=3, batch_size=1)
    >>> [row["step"] for row in rows]
    [0, 1, 2, 3]
    """
    if not isinstance(model, Trainable):
        raise InputError(
            f"fit takes a Trainable, got {type(model).__name__}; for a network, use Trainable('hqs', prior=it)"
        )
    for key in set(keys) & set(MODEL_KEYS):
        raise InputError(f"{key} belongs to the model; give it to Trainable")
    if epochs is not None and "steps" in keys:
        raise InputError("give epochs or steps, not both")
    imaging = PlanSettings.parse(
        {key: keys.pop(key) for key in PlanSettings.model_fields if key in keys} | {"grid": grid}
    )
    own_loss = loss if callable(loss) else None
    settings = Training.parse(
        shipped_config("train/default") | keys | dict(model._options) | {"loss": None if own_loss else loss}
    )
    items = Items(dataset, validation, imaging.seed, skipped=settings.batch_size)
    candidates = example_of(items.training[0]).data.samples, *model.parameters()
    moved = next((each for each in candidates if not each.is_cpu), None)
    imaging = imaging.model_copy(update={"device": choose_device(imaging.device, moved)})
    total, defaults = None, {} if validation is None else {"examples": len(items.held_out)}
    if epochs is not None:
        total = require_count("epochs", epochs) * len(items.training)
        steps = math.ceil(total / settings.batch_size)
        defaults |= {"steps": steps, "validate_every": math.ceil(steps / epochs)}
        if validation is None and output is None:  # nothing waits for a validation, so it is kept small
            defaults |= {"validate_every": steps, "examples": settings.batch_size}
    settings = settings.model_copy(update={key: value for key, value in defaults.items() if key not in keys})
    settings = settings.model_copy(update={"examples": min(settings.examples, len(items.held_out))})
    task = Task(items, settings, imaging, own_loss=own_loss, total=total)
    if output is None:
        return train(model, task, lambda done, most: None)

    folder, config = Path(output), storage.config_of(model, task)
    require_writable(folder, require_flag("overwrite", overwrite))
    run = Run(folder / storage.CHECKPOINT, config, items.digest(), resumes=not overwrite)
    run.require_same()
    ProcessGroup.current().gather()
    rows = train(model, task, lambda done, most: None, run)
    if ProcessGroup.current().rank == 0:
        write_run(folder, overwrite, model, task, rows, config, config)
    return rows
