"""The folders in which compiled kernels are kept from one run to the next.

Each file starts with a checksum, since damaged machine code could crash or give wrong numbers. A
file that fails it is compiled and written again. The cache is optional, so no fault in it is an
error.
"""

import hashlib
import os
import secrets
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from trackreco.numerics.source_digests import module_digest

if sys.platform != "win32":
    import fcntl

CHECKSUM_BYTES = hashlib.sha256().digest_size
ROOT_USER = 0


@cache
def cache_folders() -> list[Path]:
    """Returns the places for compiled code, as far as the first one that can be written.

    Those before it are filled but read-only, as in a container. Code is loaded from these places,
    so each must belong to this user or to root, unless the user has named it.
    """
    user = os.getuid() if hasattr(os, "getuid") else ROOT_USER
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    named = [Path(chosen).absolute()] if (chosen := os.environ.get("TRACKRECO_CACHE")) else []
    defaults = Path(home, "trackreco"), Path(tempfile.gettempdir(), f"trackreco-{user}")
    folders = []
    for folder in filter(Path.is_absolute, (*named, *defaults)):
        with suppress(OSError):
            # A folder that the user names may be meant for others too, as in a container.
            folder.mkdir(mode=0o777 if folder in named else 0o700, parents=True, exist_ok=True)
            if folder in named or folder.stat().st_uid in (user, ROOT_USER):
                folders.append(folder)
                if os.access(folder, os.W_OK):
                    break
    return folders


def load_cached(name: Path) -> bytes | None:
    """Returns what was saved under a relative path, or None if no folder has it undamaged."""
    for folder in cache_folders():
        with suppress(OSError):
            data = (folder / name).read_bytes()
            if hashlib.sha256(data[CHECKSUM_BYTES:]).digest() == data[:CHECKSUM_BYTES]:
                return data[CHECKSUM_BYTES:]
    return None


def save_cached(name: Path, data: bytes) -> None:
    """Saves bytes under a relative path, in a file that appears only when it is complete."""
    for folder in cache_folders()[-1:]:
        path = folder / name
        partial = path.with_suffix(f".{secrets.token_hex(4)}.partial")
        with suppress(OSError):
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                partial.write_bytes(hashlib.sha256(data).digest() + data)
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)


class KernelStore:
    """The files of one kernel. Each variant, such as that for one kind of processor, has its own.

    Their folder is named by a digest of all the source that the kernel depends on, so an edit takes
    effect by itself, and a cache can be moved or shared between installations.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._code = function.__code__
        # It is taken at once, because the files may be edited while this process runs.
        self._digest = module_digest(Path(self._code.co_filename))

    def load(self, variant: str) -> bytes | None:
        """Returns what was saved for a variant, or None if no folder has it undamaged."""
        return load_cached(self._path(variant))

    def save(self, variant: str, data: bytes) -> None:
        """Saves a variant."""
        save_cached(self._path(variant), data)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Lets one of several processes compile the kernel, while the others wait to load it."""
        with ExitStack() as held:
            for folder in cache_folders()[-1:] if sys.platform != "win32" else ():
                lock = folder / self._path("").with_suffix(".lock")
                with suppress(OSError):
                    lock.parent.mkdir(parents=True, exist_ok=True)
                    fcntl.flock(held.enter_context(lock.open("w")), fcntl.LOCK_EX)
            yield

    def _path(self, variant: str) -> Path:
        """Returns the path of a variant's file within any folder of the cache."""
        key = f"{Path(self._code.co_filename).name} {self._code.co_firstlineno} {variant}".encode()
        name = f"{self._code.co_name.strip('<>')}-{hashlib.sha256(key).hexdigest()[:16]}.nbc"
        return Path(self._digest, name)
