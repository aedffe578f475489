"""Where a table came from, for the record of a run."""

import glob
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


def expanded(source: Any) -> Any:
    """A name as a `Path`; a list, or a pattern that is no file's own name, as a list; a table as it is."""
    if isinstance(source, list | tuple):
        return list(source)
    if not isinstance(source, str | os.PathLike):
        return source
    path = Path(os.path.expanduser(source))
    if os.path.exists(path) or not (found := sorted(glob.glob(str(path)))):
        return path
    return list(map(Path, found))


def describe_sources(*sources: Any) -> tuple[Source, ...]:
    described: list[Source] = []
    for source in map(expanded, sources):
        if isinstance(source, list):
            described += describe_sources(*source)
        elif isinstance(source, Path):
            path = source.resolve()
            described.append(Source(source.name, path, _stamp(path), path.name.startswith(f"{SIMULATED}_")))
        elif source is not None:
            marks = getattr(source, "attrs", None)
            simulated = isinstance(marks, dict) and SIMULATED in marks
            described.append(Source(f"{type(source).__name__} in memory", simulated=simulated))
    return tuple(described)


def data_files(folder: Path) -> list[Path]:
    """In order, without the markers and locks that Spark, Excel and file managers leave."""
    return [
        file
        for file in _files(folder)
        if not any(
            part.startswith((".", "_", "~$")) and "=" not in part for part in file.relative_to(folder).parts
        )
    ]


def _files(path: Path) -> list[Path]:
    return [file for file in (sorted(path.rglob("*")) if path.is_dir() else [path]) if file.is_file()]


def _stamp(path: Path) -> tuple[tuple[int, int], ...]:
    return tuple((file.stat().st_size, file.stat().st_mtime_ns) for file in _files(path))
