"""Trying a request again, ever more slowly."""

import time
from collections.abc import Callable
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import Any, TypeVar

__all__ = ["Unavailable", "persistently", "retry_after"]

T = TypeVar("T")

WAITS = (0.5, 1, 2, 4, 8, 16)  # s before each further try
_LONGEST_WAIT = 3600.0
_MOST_REFUSALS = 20  # that name a time to wait, and so do not count as tries


class Unavailable(Exception):
    """One try failed.

    Parameters
    ----------
    wait
        The seconds that the server asked for, if it did.
    lasting
        Whether the server said that there is no such thing, so that one more try is enough.
    unreachable
        Whether no server answered at all.
    """

    def __init__(
        self,
        cause: str,
        wait: float | None = None,
        lasting: bool = False,
        unreachable: bool = False,
    ) -> None:
        super().__init__(cause)
        self.wait, self.lasting, self.unreachable = wait, lasting, unreachable


def retry_after(response: Any) -> float | None:
    """Return the seconds that a reply's ``Retry-After`` asks for, as a number or as a date."""
    text = response.headers.get("Retry-After", "").strip()
    try:
        seconds = (
            float(text)
            if text[:1].isdigit()
            else (parsedate_to_datetime(text) - datetime.now(UTC)).total_seconds()
        )
    except (ValueError, TypeError):
        return None
    return min(max(seconds, 0), _LONGEST_WAIT)


def persistently(attempt: Callable[[], T]) -> T:
    """Return what `attempt` does, or raise its last `Unavailable`."""
    tries = refusals = 0
    while True:
        try:
            return attempt()
        except Unavailable as failure:
            if failure.wait is not None and (refusals := refusals + 1) <= _MOST_REFUSALS:
                time.sleep(max(failure.wait, WAITS[0]))
            elif (tries := tries + 1) > (1 if failure.lasting else len(WAITS)):
                raise
            else:
                time.sleep(WAITS[tries - 1])
