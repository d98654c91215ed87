"""Output files, replaced whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from capacity.support.errors import InputError

PathLike = str | os.PathLike[str]


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Turn the system's refusal to write `path` into an error that names it."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}.") from None


def require_writable(path: PathLike) -> None:
    """Raise now if `path` could not be written later."""
    with writing(path):
        _new_draft(path).unlink()


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a draft to write, which takes the place of `path` only if the block succeeds."""
    with writing(path):
        draft, target = _new_draft(path), Path(os.path.realpath(path))
        try:
            yield draft
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


def _new_draft(path: PathLike) -> Path:
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        kind = "a folder" if target.is_dir() else "not an ordinary file"
        raise InputError(f"{path}: cannot be written: it is {kind}.")
    if not target.parent.is_dir():
        raise InputError(f"{path}: cannot be written: its folder does not exist.")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"{path}: cannot be written: it is read-only.")
    draft = target.with_name(f".{secrets.token_hex(6)}.draft")
    draft.touch(exist_ok=False)
    return draft
