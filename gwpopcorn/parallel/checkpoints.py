"""The files that keep finished tasks."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
from numpy.typing import NDArray

from gwpopcorn.errors import InputError

__all__ = ["CHECKPOINT_SUFFIX", "Arrays", "read_checkpoint", "write_checkpoint"]

Arrays = Mapping[str, NDArray[Any]]

CHECKPOINT_SUFFIX = ".gwpopcorn.npz"


def read_checkpoint(file: Path) -> Arrays | None:
    """Return a task's result, if `file` holds it whole."""
    try:
        with np.load(file, allow_pickle=False) as stored:
            return dict(stored)
    except (OSError, ValueError, EOFError, BadZipFile):
        return None  # absent, or cut short when the run was killed: its checksums tell


def write_checkpoint(file: Path, arrays: Arrays) -> None:
    """Keep a task's result in `file`."""
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        np.savez(file, allow_pickle=False, **arrays)
    except OSError as error:
        raise InputError(f"cannot write a checkpoint in {file.parent}: {error.strerror}") from error
