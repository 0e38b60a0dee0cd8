"""Files on disk or in a zip."""

import errno
import zipfile
from pathlib import Path
from typing import cast

Location = Path | zipfile.Path


def folder_of(file: Location) -> Location:
    """The folder that holds it, on disk or in the same zip."""
    return cast(Location, file.parent)


def stem_of(file: Location) -> str:
    """Its name without the last suffix."""
    return file.name.rpartition(".")[0] or file.name


def beside(file: Location, name: str) -> Location | None:
    """The file of this name in the same folder, if there is one."""
    other = folder_of(file) / name
    try:
        return other if other.is_file() else None
    except OSError as error:
        if error.errno == errno.ENAMETOOLONG:
            return None
        raise


def head_of(file: Location, count: int = 1032) -> bytes:
    """The first bytes of a file: by default as many as any format's signature needs."""
    with file.open("rb") as opened:
        return opened.read(count)


def size_of(file: Location) -> int:
    """In bytes, unpacked."""
    return file.root.getinfo(file.at).file_size if isinstance(file, zipfile.Path) else file.stat().st_size
