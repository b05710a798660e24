"""Where compiled code is kept."""

import os
import tempfile
from functools import cache
from pathlib import Path


def preferred_folder() -> Path:
    """Return the folder that the environment asks for, writable or not."""
    if chosen := os.environ.get("HPCOPT_CACHE_DIR"):
        return Path(chosen)
    if numbas := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(numbas) / "hpcopt"
    caches = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    # A container's user may have no home, and "~" would then name a folder here.
    return caches / "hpcopt" if caches.is_absolute() else node_folder() or Path(os.devnull)


@cache
def is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@cache
def node_folder() -> Path | None:
    """Return a private folder on this node, or None. Cached code is executed, so no other user may own it."""
    try:
        folder = Path(tempfile.gettempdir()) / f"hpcopt-{os.getuid()}"
    except OSError:
        return None
    return folder if is_writable(folder) and folder.lstat().st_uid == os.getuid() else None


@cache
def writable_folder() -> Path | None:
    """Return where newly compiled code goes, or None if it cannot be kept."""
    return preferred_folder() if is_writable(preferred_folder()) else node_folder()
