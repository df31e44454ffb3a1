"""Progress bars on standard error."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

from rich.console import Console
from rich.progress import track

__all__ = ["steps"]

T = TypeVar("T")


def steps(items: Sequence[T], description: str, show: bool) -> Iterable[T]:
    """Iterate over `items`, behind a progress bar if `show` is set and a person is watching."""
    if not show:
        return items
    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter):
        return items
    return track(items, description=description, console=console, transient=True)
