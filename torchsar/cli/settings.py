"""The keys that commands share."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import NonNegativeInt, TypeAdapter, ValidationError, model_validator

from torchsar.core.errors import InputError
from torchsar.core.processes import own_device, process_count
from torchsar.core.settings import Settings
from torchsar.pipeline.settings import PlanSettings


class RunSettings(Settings):
    """The keys of conf/run.yaml."""

    output: Any
    overwrite: bool
    seed: NonNegativeInt


class ComputeSettings(RunSettings, PlanSettings):
    """The keys of every command that reads data and images them."""

    input: dict[str, Any]

    @model_validator(mode="before")
    @classmethod
    def _read_yes_and_no(cls, keys: Mapping[str, Any]) -> dict[str, Any]:
        """On a command line everything is text, so a flag may be spelled `no` or `off`."""
        flags = [key for key, field in PlanSettings.model_fields.items() if field.annotation is bool and key in keys]
        return {**keys, **{key: _flag(key, keys[key]) for key in flags}}

    @property
    def reading(self) -> dict[str, Any]:
        """The keys for `open_source`. Bounds are found on the terrain that the map is on."""
        if self.input.get("dem") and self.map and not self.dem:
            raise InputError("input.dem only finds input.bounds; set dem=, which serves the map too")
        return self.input | ({"dem": self.input.get("dem") or self.dem} if self.input.get("bounds") else {})

    def for_this_process(self) -> Self:
        """Under torchrun, with this process's own GPU."""
        if process_count() > 1 and self.output is None:
            raise InputError("with several processes, name the folder with output=FOLDER, so that all agree on it")
        return (
            self.model_copy(update={"device": own_device(self.like.device)})
            if self.device in ("auto", "cuda")
            else self
        )


def _flag(key: str, value: Any) -> bool:
    try:
        return TypeAdapter(bool).validate_python(value)
    except ValidationError:
        raise InputError(f"{key}={value!r}: it must be true or false") from None
