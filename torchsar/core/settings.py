"""Typed groups of settings, shared by Python and the command line."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from torchsar.core.errors import InputError, require_flag, unknown

Flag = Annotated[bool, BeforeValidator(lambda value, info: require_flag(info.field_name, value))]


class Settings(BaseModel):
    """A frozen group of settings. Each field is a config key, and its default is written here alone."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, arbitrary_types_allowed=True, allow_inf_nan=False, defer_build=True
    )

    def pick(self, *keys: str) -> dict[str, Any]:
        """The values under `keys`, to pass on by name."""
        return {key: getattr(self, key) for key in keys}

    @classmethod
    def parse(cls, values: Mapping[str, Any] | None, prefix: str = "") -> Self:
        """Check `values`, and report the first fault under its full key."""
        values = {} if values is None else values
        if not isinstance(values, Mapping):
            raise InputError(
                f"{prefix[:-1]} must be a mapping with any of {', '.join(cls.model_fields)}; got {values!r}"
            )
        for key in values:
            if key not in cls.model_fields:
                raise unknown("key", f"{prefix}{key}", (prefix + name for name in cls.model_fields))
        try:
            return cls(**values)
        except ValidationError as error:
            fault = error.errors()[0]
            if isinstance(cause := fault.get("ctx", {}).get("error"), InputError):
                raise cause from None
            key = prefix + ".".join(
                str(part) for part in fault["loc"] if str(part).isidentifier() or isinstance(part, int)
            )
            raise InputError(f"{key}={fault['input']!r}: {fault['msg'][0].lower()}{fault['msg'][1:]}") from None
