"""A fingerprint of the source of `capacity` and `simulate`, taken as they are imported."""

import hashlib
import os
from pathlib import Path

_PACKAGES = ("capacity", "simulate")


class Source:
    """The Python files of both packages under `root`, as they are at this moment.

    Attributes:
        fingerprint: A hash of their names and contents, which is the same on every system.
    """

    def __init__(self, root: Path) -> None:
        self._stamps: dict[str, tuple[int, int] | None] = {}
        digest = hashlib.sha256()
        for name in sorted(_modules(root)):
            path = f"{root}/{name}"
            self._stamps[path] = _stamp(path)
            try:
                with open(path, "rb") as file:  # noqa: PTH123
                    text = file.read().replace(b"\r\n", b"\n")
            except OSError:  # Python cannot import it either.
                continue
            digest.update(os.fsencode(name) + b"\0" + text + b"\0")
        self.fingerprint = digest.hexdigest()

    def edited(self) -> bool:
        """Tell whether a file has been written since. Later imports may then have other code."""
        return any(_stamp(path) != stamp for path, stamp in self._stamps.items())


# This runs at every start, so it keeps to `os`, which is quicker than `pathlib`.
def _modules(root: Path) -> list[str]:
    names = []
    for package in _PACKAGES:
        for folder, subfolders, files in os.walk(root / package):
            subfolders[:] = [name for name in subfolders if not name.startswith((".", "__"))]
            place = Path(folder).relative_to(root).as_posix()
            names += [f"{place}/{name}" for name in files if name[0] != "." and name[-3:] == ".py"]
    return names


def _stamp(path: str) -> tuple[int, int] | None:
    try:
        status = os.stat(path)  # noqa: PTH116
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size


IMPORTED = Source(Path(__file__).absolute().parents[2])
