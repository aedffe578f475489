"""Writes files all or nothing, so that a failed run leaves the earlier ones whole."""

import contextlib
import hashlib
import os
import secrets
import shutil
import sys
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from pathlib import Path

from survlgd.errors import InputError

_held: ContextVar[frozenset[Path]] = ContextVar("held", default=frozenset())


@contextlib.contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Keeps other runs out of a folder. The system frees the lock, so a killed run leaves none behind."""
    place = folder.resolve()
    if sys.platform == "win32" or place in _held.get():  # Windows cannot lock a folder
        yield
        return
    import fcntl

    try:
        made = [each for each in (place, *place.parents) if not each.exists()]
        place.mkdir(parents=True, exist_ok=True)
        handle = os.open(place, os.O_RDONLY)
    except OSError as error:
        raise cannot_write(folder, error) from error
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(handle)
        raise InputError(
            f"Another run is writing to {folder}. Wait for it, or choose another folder."
        ) from None
    except OSError:  # some network file systems have no locks
        pass
    token = _held.set(_held.get() | {place})
    try:
        yield
    finally:
        _held.reset(token)
        for each in made:  # those that a failed run has left empty
            with contextlib.suppress(OSError):
                each.rmdir()
        os.close(handle)


def write_files(writers: Mapping[Path, Callable[[Path], object]]) -> None:
    """Each is written under a hidden name.

    Only then are they renamed, and if one fails the others go back.
    """
    token = secrets.token_hex(4)
    drafts = {path: path.parent / f"{_stem(path)}{token}.tmp" for path in writers}
    backups = {path: path.parent / f"{_stem(path)}{token}.old" for path in writers}
    renamed = []
    path = Path()
    try:
        for path, write in writers.items():
            if path.is_dir():
                raise IsADirectoryError(0, "it is a folder")
            path.parent.mkdir(parents=True, exist_ok=True)
            for leftover in path.parent.glob(f"{_stem(path)}*"):  # of a run that was killed
                leftover.unlink(missing_ok=True)
            write(drafts[path])
        for path, draft in drafts.items():
            if len(drafts) > 1 and path.exists():
                _keep(path, backups[path])
            os.replace(draft, path)
            renamed.append(path)
    except BaseException as error:
        for done in renamed:
            with contextlib.suppress(OSError):
                if backups[done].exists():
                    os.replace(backups[done], done)
                else:
                    done.unlink()
        if isinstance(error, OSError):
            raise cannot_write(path, error) from error
        raise
    finally:
        for hidden in (*drafts.values(), *backups.values()):
            with contextlib.suppress(OSError):
                hidden.unlink()


def cannot_write(path: Path, error: OSError) -> InputError:
    return InputError(
        f"{path} cannot be written ({error.strerror or error}). "
        "Close it if it is open, free some space, or choose another place."
    )


def _stem(path: Path) -> str:
    """Short, since the file's own name may be as long as a name can be."""
    return f".survlgd-{hashlib.blake2b(os.fsencode(path.name), digest_size=6).hexdigest()}-"


def _keep(path: Path, backup: Path) -> None:
    try:
        os.link(path, backup)
    except OSError:  # not every file system has links
        shutil.copy2(path, backup)


def check_replaceable(path: Path, is_ours: Callable[[Path], bool]) -> None:
    """survlgd replaces only what it has written itself."""
    try:
        foreign = path.is_file() and path.stat().st_size > 0 and not is_ours(path)
    except OSError as error:
        raise cannot_write(path, error) from error
    if foreign:
        raise InputError(f"{path} exists, and survlgd did not write it. Move it, or choose another name.")


def starts_with(start: str) -> Callable[[Path], bool]:
    def check(path: Path) -> bool:
        with path.open("rb") as file:
            return file.read(len(start.encode())) == start.encode()

    return check


def write_text(path: str | os.PathLike[str], text: str) -> None:
    write_files({Path(path).expanduser(): lambda draft: draft.write_text(text, encoding="utf-8")})
