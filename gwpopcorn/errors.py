"""The error and the warning that gwpopcorn raises, and the wording they share."""

import difflib
import inspect
import warnings
from collections.abc import Iterable
from dataclasses import dataclass

__all__ = ["Finding", "InputError", "PopcornWarning", "check_choice", "warn"]

# In a notebook, LAL's import gives a page of advice about output that we already silence.
warnings.filterwarnings("ignore", "Wswiglal-redir-stdio")


class InputError(ValueError):
    """A file, Dataset or setting cannot be used. The message names it and says why."""


class PopcornWarning(UserWarning):
    """The work went ahead, but something may affect how far its result can be trusted."""


@dataclass(frozen=True)
class Finding:
    """What a check of the data found, for a search to warn of and to record in its result.

    Parameters
    ----------
    message
        The check that failed, and what to do about it.
    suspect
        Whether the failure can change the answer, which makes the verdict ``"suspect"``.
    """

    message: str
    suspect: bool = False


def warn(message: str) -> None:
    """Issue a `PopcornWarning`, from the line of the user's code that led to it."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("gwpopcorn."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PopcornWarning, stacklevel=level)


def check_choice(kind: str, name: object, choices: Iterable[str]) -> None:
    """Raise `InputError`, with the nearest valid name, unless `name` is among `choices`."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    if name in by_lower_case.values():
        return
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    raise InputError(
        f"unknown {kind} {name!r}.{hint} Choose from: {', '.join(by_lower_case.values())}."
    )
