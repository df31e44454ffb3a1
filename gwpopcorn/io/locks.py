"""Locks between processes, which may be on several machines that share a disk."""

from contextlib import AbstractContextManager, suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout

from gwpopcorn.core.errors import InputError

__all__ = ["file_lock", "hold"]

_LEASE = 120.0  # s without a sign of life, after which a holder on another machine counts as dead


def file_lock(path: Path) -> BaseFileLock:
    """Return the lock `path`, not yet acquired. It is let go however its holder ends.

    On a disk without ``flock`` it is a lease: a file that its holder keeps touching. Acquiring that
    waits long enough to tell whether the holder is alive.
    """
    path.open("a").close()  # lest a file that cannot be written pass for a disk without flock
    lock = FileLock(path, timeout=0, fallback_to_soft=False)
    try:
        with suppress(Timeout), lock:
            pass
    except OSError:
        return SoftFileLease(f"{path}.lease", lease_duration=_LEASE, timeout=1.25 * _LEASE)
    return lock


def hold(path: Path, refusal: str) -> AbstractContextManager[object]:
    """Acquire the lock `path` for a ``with`` block, or raise `InputError` with the `refusal`."""
    try:
        return file_lock(path).acquire()
    except Timeout:
        raise InputError(refusal) from None
