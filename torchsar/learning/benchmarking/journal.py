"""What a benchmark has worked out so far, so that it resumes."""

import hashlib
import json
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchsar.io.writers.folder import naming_failed_writes


def key_of(*facts: object) -> str:
    """Stands for all that decides an entry."""
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:20]


class Journal:
    """A line for each entry, in a file for each process. With no `folder`, nothing is kept."""

    def __init__(self, folder: Path | None, rank: int, resumes: bool) -> None:
        self.file, self.entries, self.reused = folder and folder / f".journal-{rank}.jsonl", dict[str, Any](), 0
        for file in folder.glob(".journal-*.jsonl") if folder and resumes else ():
            for line in file.read_bytes().splitlines():
                with suppress(ValueError, TypeError):  # a kill may have cut it short
                    key, check, value = json.loads(line)
                    self.entries |= {key: value} if check == key_of(value) else {}

    def entry(self, key: str, work: Callable[[], Any]) -> Any:
        """What `work()` gave for this key, now or before."""
        if key in self.entries:
            self.reused += 1
            return self.entries[key]
        value = self.entries[key] = work()
        if (path := self.file) is not None:
            path.parent.mkdir(parents=True, exist_ok=True)
            with naming_failed_writes(lambda: path), path.open("a", encoding="utf-8") as file:
                file.write("\n" + json.dumps([key, key_of(value), value]))
                file.flush()
                os.fsync(file.fileno())
        return value
