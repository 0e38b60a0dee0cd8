"""Scratch files that name the process that owns them, so that a later run can clear up after a kill."""

import hashlib
import os
import re
import shutil
import socket
import time
import uuid
from contextlib import suppress
from pathlib import Path

import psutil

PARTIAL = ".partial-"
_LONGEST_NAME = 255  # bytes, on the usual file systems
_FORGOTTEN_AFTER = 3 * 24 * 3600  # seconds, for what another machine left


def owned_name(prefix: str = PARTIAL) -> str:
    """A new name that says which process made it."""
    return f"{prefix}{_machine()}-{os.getpid()}-{uuid.uuid4().hex[:8]}"


def is_of_this_machine(path: Path) -> bool:
    """Whether the process that its name speaks of can be looked up from here."""
    return f"{_machine()}-" in path.name


def is_abandoned(path: Path) -> bool:
    """Whether the process that its name speaks of has ended; or, if that cannot be known, whether it is days old."""
    owner = re.search(rf"{_machine()}-(\d+)-\w{{8}}$", path.name)
    if owner is None:
        return time.time() - max(each.lstat().st_mtime for each in (path, *path.rglob("*"))) > _FORGOTTEN_AFTER
    try:
        return psutil.Process(int(owner[1])).status() == psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)


def remove_abandoned(folder: Path, prefix: str = PARTIAL) -> bool:
    """Clear up what killed runs left in `folder`, and say whether there was any."""
    found = False
    for path in folder.glob(f"{prefix}*"):
        with suppress(OSError):  # it may be another user's, or another run may be clearing it up too
            if re.fullmatch(r"(\w{8}-\d+-)?[0-9a-f]{8}", path.name.removeprefix(prefix)) and is_abandoned(path):
                shutil.rmtree(path) if path.is_dir() else path.unlink()
                found = True
    return found


def shortened(name: str, spare: int = 0) -> str:
    """The name if a file can have it with `spare` more bytes; else its start, and a hash of all of it."""
    encoded = os.fsencode(name)
    if len(encoded) + spare <= _LONGEST_NAME:
        return name
    start = encoded[: _LONGEST_NAME - spare - 9].decode(errors="ignore")
    return f"{start}-{hashlib.sha256(encoded).hexdigest()[:8]}"


def _machine() -> str:
    """Stands for the processes whose numbers this one can look up: those of its host, and of its container."""
    namespace = ""
    with suppress(OSError):
        namespace = str(Path("/proc/self/ns/pid").readlink())
    return hashlib.sha256(f"{socket.gethostname()}{namespace}".encode()).hexdigest()[:8]
