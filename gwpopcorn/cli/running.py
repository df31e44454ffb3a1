"""Where a command's work runs, and where it is kept until it is done."""

import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from gwpopcorn.core.errors import InputError

# Bytes of input from which worker processes repay their start-up.
_LARGE_STRAIN, _LARGE_SPECTRA = 2**28, 2**30
_MOST_THREADS = 2  # more would queue for Python's lock, which a search holds a quarter of the time
_CONNECT_SECONDS = 15


def _option(text: str, **settings: Any) -> Any:
    return typer.Option(help=text, rich_help_panel="Long runs", **settings)


Workers = Annotated[
    int | None, _option("Use this many local cores.", min=1, max=1024, show_default="all cores")
]
Scheduler = Annotated[
    str | None, _option("Use the Dask cluster whose scheduler is here.", metavar="ADDRESS")
]
Checkpoint = Annotated[
    Path | None,
    _option("Keep finished work in this folder, to resume from.", show_default="OUTPUT.partial"),
]


def _size(files: Iterable[Path]) -> int:
    return sum(file.stat().st_size for file in files if file.is_file())


def check_place(workers: int | None, scheduler: str | None) -> None:
    """Refuse flags that ask for the work to run in two places."""
    if workers and scheduler:
        raise InputError("--workers uses local cores and --scheduler uses others: give one")


@contextmanager
def cluster(
    workers: int | None,
    scheduler: str | None,
    inputs: Sequence[Path] = (),
    processes: bool = False,
    whole_run: bool = False,
) -> Iterator[None]:
    """Run the block's Dask work where the flags say; by default on the local cores.

    Threads need no start-up, so they are used unless the work is large or calls for `processes`.
    """
    import dask
    import dask.system

    check_place(workers, scheduler)
    # LAL holds Python's lock while it reads, so threads would take turns on many frame files.
    frames = _size(path for path in inputs if path.suffix != ".nc") > _LARGE_STRAIN
    processes = processes or frames or whole_run
    if not scheduler and (frames or whole_run or _size(inputs) > _LARGE_SPECTRA):
        workers = workers or dask.system.CPU_COUNT
    with ExitStack() as stack:
        if workers == 1:
            stack.enter_context(dask.config.set(scheduler="synchronous", num_workers=1))
        elif workers and workers <= _MOST_THREADS and not processes:
            stack.enter_context(dask.config.set(scheduler="threads", num_workers=workers))
        elif workers:
            from gwpopcorn.core.runner import local_client

            stack.enter_context(local_client(workers))
        elif scheduler:
            from distributed import Client

            try:
                stack.enter_context(Client(scheduler, timeout=_CONNECT_SECONDS))
            except (OSError, ValueError) as error:
                raise InputError(f"no Dask scheduler answers at {scheduler}: {error}") from error
        yield


@contextmanager
def resumable(resumes: bool = True) -> Iterator[None]:
    """End with one line on Ctrl-C."""
    try:
        yield
    except KeyboardInterrupt:
        text = " Finished work is kept: the same command goes on from here." if resumes else ""
        print(f"Interrupted.{text}", file=sys.stderr)
        raise typer.Exit(130) from None


@contextmanager
def checkpoints(chosen: Path | None, output: Path | None) -> Iterator[Path | None]:
    """Yield the folder for finished work. The default one is removed when it has served."""
    from gwpopcorn.io.files import expanded, make_folder

    if chosen or not output:
        with resumable(bool(chosen)):
            yield chosen and make_folder(chosen)
        return
    folder = expanded(f"{output}.partial")
    resuming = folder.exists()
    try:
        with resumable():
            yield folder
    except (InputError, OSError):
        # A mistyped flag must not cost an earlier run's work.
        if not resuming:
            _remove(folder)
        raise
    _remove(folder)


def _remove(folder: Path) -> None:
    """Remove a checkpoint folder, leaving anything in it that is not ours."""
    from gwpopcorn.core.runner import CHECKPOINT_SUFFIX

    for file in [
        *folder.glob(f"*{CHECKPOINT_SUFFIX}"),
        *folder.glob(f"spectra-{32 * '[0-9a-f]'}.nc"),
    ]:
        file.unlink()
    with suppress(OSError):
        os.rmdir(folder)
