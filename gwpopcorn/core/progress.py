"""Progress bars on standard error."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from time import monotonic
from typing import TypeVar

from rich import progress as bars
from rich.console import Console

__all__ = ["Advance", "progress_bar", "steps"]

T = TypeVar("T")


Advance = Callable[[float, str], None]
_LOG_EVERY = 600  # s between lines, where there is no terminal


def steps(items: Sequence[T], description: str, show: bool) -> Iterable[T]:
    """Iterate over `items`, behind a progress bar if `show` is set and a person is watching."""
    console = Console(stderr=True)
    if not (show and _is_watched(console)):
        return items
    return bars.track(items, description=description, console=console, transient=True)


def _is_watched(console: Console) -> bool:
    return console.is_terminal or console.is_jupyter


@contextmanager
def progress_bar(total: float, show: bool) -> Iterator[Advance]:
    """Yield the function that adds work that is done, out of `total`, and names the stage."""
    console = Console(stderr=True, markup=False, highlight=False)
    hidden = not (show and _is_watched(console))
    bar = bars.Progress(
        console=console, transient=True, disable=hidden, speed_estimate_period=math.inf
    )
    number, logged = bar.add_task("Starting", total=total), monotonic()
    [task] = bar.tasks

    def advance(amount: float, stage: str) -> None:
        nonlocal logged
        bar.update(number, advance=amount, description=stage)
        if show and hidden and monotonic() - logged > _LOG_EVERY and task.time_remaining:
            left = timedelta(seconds=task.time_remaining)
            console.print(f"{stage}: {task.percentage:.0f}%, {left} left")
            logged = monotonic()

    with bar:
        yield advance
