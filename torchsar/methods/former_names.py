"""What released programs may call on a method, though its work is now done under another name or elsewhere."""

from importlib import import_module
from typing import Any


class FormerNames:
    """Each hands on to its successor. A subclass's own `preview`, `panels` or `tables` still shapes the output."""

    def run(self, data: Any, setup: Any) -> Any:
        return import_module("torchsar.pipeline.reconstruct").image_whole(self, data, setup)

    def apply(self: Any, measurement: Any, progress: Any) -> Any:
        return self.form_image(measurement, progress)

    def settled(self: Any, measurement: Any, progress: Any) -> Any:
        return self.choose_weight(measurement, progress)

    def preview(self, result: Any) -> Any:
        return import_module("torchsar.output.previews").preview(result)

    def panels(self, result: Any) -> Any:
        return import_module("torchsar.output.previews").panels(result)

    def tables(self, result: Any) -> Any:
        return import_module("torchsar.output.result_tables").tables(result)


def overrides(method: FormerNames, name: str) -> bool:
    """Whether the method's class has its own version of one of these."""
    return getattr(type(method), name) is not getattr(FormerNames, name)
