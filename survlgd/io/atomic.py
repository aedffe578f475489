"""Write under a temporary name and then rename, so that a failed run leaves the old files whole."""

import os
import secrets
from collections.abc import Callable, Mapping
from pathlib import Path

from survlgd.errors import InputError


def write_files(writers: Mapping[Path, Callable[[Path], object]]) -> None:
    """Nothing is renamed until every file is written."""
    drafts = {path: path.parent / f".{path.name}.{secrets.token_hex(4)}.tmp" for path in writers}
    path = Path()
    try:
        for path, write in writers.items():
            if path.is_dir():
                raise IsADirectoryError(0, "it is a folder")
            path.parent.mkdir(parents=True, exist_ok=True)
            write(drafts[path])
        for path, draft in drafts.items():
            os.replace(draft, path)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written ({error.strerror or error}). "
            "Close it if it is open, or choose another place."
        ) from error
    finally:
        for draft in drafts.values():
            if draft.exists():
                draft.unlink()


def write_text(path: str | os.PathLike[str], text: str) -> None:
    write_files({Path(path): lambda draft: draft.write_text(text, encoding="utf-8")})
