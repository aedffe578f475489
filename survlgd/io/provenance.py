"""Where a table came from, for the record of a run."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

SIMULATED = "simulated"


@dataclass(frozen=True)
class Source:
    name: str
    path: Path | None = None
    stamp: tuple[tuple[int, int], ...] = ()
    simulated: bool = False

    def checksum(self) -> str | None:
        """SHA-256 of the file, or of a folder's files in order. None if it has changed since it was read."""
        if self.path is None or not self.stamp or _stamp(self.path) != self.stamp:
            return None
        digest = hashlib.sha256()
        for path in _files(self.path):
            with path.open("rb") as file:
                hashlib.file_digest(file, lambda: digest)
        return digest.hexdigest()


def describe_source(source: Any) -> Source:
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser().resolve()
        return Source(Path(source).name, path, _stamp(path), path.name.startswith(f"{SIMULATED}_"))
    marks = getattr(source, "attrs", None)
    return Source(
        f"{type(source).__name__} in memory", simulated=isinstance(marks, dict) and SIMULATED in marks
    )


def _files(path: Path) -> list[Path]:
    return [file for file in (sorted(path.rglob("*")) if path.is_dir() else [path]) if file.is_file()]


def _stamp(path: Path) -> tuple[tuple[int, int], ...]:
    return tuple((file.stat().st_size, file.stat().st_mtime_ns) for file in _files(path))
