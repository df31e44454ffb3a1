import errno
import fcntl
import socket
import subprocess
import sys

import pytest

import gwpopcorn as gp
from gwpopcorn.io import locks
from gwpopcorn.observing import archive

KILLED_HOLDER = """
import errno, fcntl, os, signal, socket, sys
from pathlib import Path
from gwpopcorn.io import locks

def refuse(file, how):
    raise OSError(errno.ENOLCK, "No locks available")

path, host, error = sys.argv[1:]
if error != "None":
    fcntl.flock = refuse
socket.gethostname = lambda: host
locks._LEASE = 0.5
with locks.hold(Path(path), "in use"):
    os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.fixture(params=[None, errno.ENOLCK, errno.ENOSYS])
def flock_error(request, monkeypatch):
    """How the disk refuses a lock, if it does."""

    def refuse(file, how):
        raise OSError(request.param, "No locks available")

    if request.param:
        monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(locks, "_LEASE", 0.5)
    return request.param


def test_a_lock_has_one_holder_on_any_disk(flock_error, tmp_path):
    for _ in range(2):
        with locks.hold(tmp_path / "lock", "first"), pytest.raises(gp.InputError, match="second"):
            locks.hold(tmp_path / "lock", "second")


def kill_a_holder(path, host, flock_error):
    command = [sys.executable, "-c", KILLED_HOLDER, path, host, str(flock_error)]
    assert subprocess.run(command).returncode == -9
    if flock_error:
        assert host in path.with_suffix(".lease").read_text()


@pytest.mark.parametrize("host", [socket.gethostname(), "another"], ids=["here", "elsewhere"])
def test_a_killed_holder_leaves_no_lock(flock_error, host, tmp_path):
    kill_a_holder(tmp_path / "lock", host, flock_error)
    with locks.hold(tmp_path / "lock", "in use"):
        pass


def test_a_killed_download_gives_up_its_connection(flock_error, tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "CONNECTIONS", 1)
    kill_a_holder(tmp_path / "connection-0", "another", flock_error)
    with archive._connection(tmp_path):
        pass
