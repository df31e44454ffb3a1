"""Errors, warnings and the findings of checks. Code tells them apart by class or by `Check`."""

import difflib
import errno
import inspect
import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, fields
from enum import StrEnum, auto
from functools import partial
from numbers import Integral, Real
from typing import Annotated, Any, get_args

__all__ = [
    "Check",
    "Finding",
    "Finite",
    "Fraction",
    "InputError",
    "PopcornWarning",
    "Positive",
    "WriteError",
    "cause_of",
    "check_choice",
    "check_fields",
    "check_number",
    "quietly",
    "refusing",
    "stop_if_unwritable",
    "warn",
]

# In a notebook, LAL's import gives a page of advice about output that we already silence.
warnings.filterwarnings("ignore", "Wswiglal-redir-stdio")


class InputError(ValueError):
    """A file, Dataset or setting cannot be used. The message names it and says why."""


class WriteError(InputError):
    """A file cannot be written, as on a full disk. That is no fault of the data, so work stops."""


class PopcornWarning(UserWarning):
    """The work went ahead, but something may affect how far its result can be trusted."""


class Check(StrEnum):
    """What a finding is about. Results record these values, so they never change."""

    NOTE = auto()
    """Anything that needs no code of its own, since its words are the same for any data."""

    # The strain.
    TIME_DROPPED = auto()
    WRONG_DETECTOR = auto()
    NOT_STRAIN = auto()
    UNNAMED_FLAGS = auto()
    MISSING_FILES = auto()
    EMPTY_BANDS = auto()
    BAD_FRAMES = auto()
    LOST_TIME = auto()
    UNCALIBRATED = auto()

    # The spectra.
    AVERAGED = auto()
    IMPOSSIBLE_POWERS = auto()
    REPEATED_SEGMENTS = auto()
    WITHHELD = auto()
    BEYOND_BAND = auto()
    OLD_FORMAT = auto()

    # The noise.
    NOISE_LEVEL = auto()
    NOISE_SHAPE = auto()
    NOISE_DRIFT = auto()
    GLITCHES = auto()
    WIDE_SCATTER = auto()
    COHERENT_LINES = auto()
    NO_COHERENCE = auto()
    LOUD_SLIDES = auto()

    # The population, and the catalogue.
    LONG_CHIRPS = auto()
    BELOW_BAND = auto()
    OUTSIDE_TEMPLATES = auto()
    OVERLAPPING = auto()
    CATALOGUE_ELSEWHERE = auto()
    CATALOGUE_WITHOUT_SNR = auto()
    VETOED_EVENTS = auto()

    # The inference.
    PRIOR_EDGE = auto()
    PRIOR_OUTSIDE = auto()
    NUMERICAL_ERROR = auto()
    FEW_SAMPLES = auto()

    # What in a result contradicts its ln B.
    NEGATIVE_ESTIMATE = auto()
    ABOVE_LIMIT = auto()
    HINT_OF_SCATTER = auto()
    WRONG_SPECTRUM = auto()

    # DSI's checks of its own answer.
    BACKGROUND = auto()
    EFFICIENCY = auto()
    SPLITS = auto()
    NO_INJECTIONS = auto()


@dataclass(frozen=True)
class Finding:
    """What a check found, for a search to warn of and to record in its result.

    Parameters
    ----------
    message
        The check that failed, and what to do about it. It is for people: no code reads it.
    suspect
        Whether the failure can change the answer, which makes the verdict ``"suspect"``.
    subject
        The detector or the parameter that it concerns, where one check can fail for several.
    """

    message: str
    code: Check = Check.NOTE
    suspect: bool = False
    subject: str = ""

    @property
    def kind(self) -> tuple[Check, bool, str]:
        """What it shares with the same finding in other data, whose figures and names differ."""
        words = self.message if self.code is Check.NOTE else ""
        return self.code, self.suspect, self.subject or words


_KEPT: ContextVar[list[Finding] | None] = ContextVar("warnings", default=None)


@contextmanager
def quietly() -> Iterator[list[Finding]]:
    """Collect this thread's warnings in a list, in place of issuing them."""
    findings: list[Finding] = []
    token = _KEPT.set(findings)
    try:
        yield findings
    finally:
        _KEPT.reset(token)


@contextmanager
def refusing(code: Check) -> Iterator[None]:
    """Raise `InputError` in place of a warning with this `code`, and issue any others."""
    with quietly() as findings:
        yield
    for finding in findings:
        if finding.code is code:
            raise InputError(finding.message)
        warn(finding)


def warn(finding: Finding | str) -> None:
    """Issue a `PopcornWarning`, from the line of the user's code that led to it."""
    finding = Finding(finding) if isinstance(finding, str) else finding
    kept = _KEPT.get()
    if kept is not None:
        kept.append(finding)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("gwpopcorn."):
        frame, level = frame.f_back, level + 1
    warnings.warn(finding.message, PopcornWarning, stacklevel=level)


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


def cause_of(error: Exception) -> str:
    """Say what went wrong, with the kind of an error that was not foreseen."""
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"[:300]


def stop_if_unwritable(error: Exception) -> None:
    """Raise `WriteError` if `error` is one, or is a library's word that a disk is full."""
    if isinstance(error, WriteError):
        raise error
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        raise WriteError(f"cannot write a working file, as a disk is full: {error}") from error


def check_number(
    name: str,
    value: object,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    positive: bool = False,
    whole: bool = False,
) -> None:
    """Raise `InputError` unless the setting `name` is a finite number from `low` to `high`."""
    if isinstance(value, Integral if whole else Real):
        number = float(value)
        if math.isfinite(number) and low <= number <= high and (number > 0 or not positive):
            return
    wanted = "a whole number" if whole else "a finite number"
    if high < math.inf:
        wanted += f" between {low:.10g} and {high:.10g}"
    elif low > -math.inf:
        wanted += f", {low:g} or more"
    if positive:
        wanted = f"positive, and {wanted}"
    raise InputError(f"{name} must be {wanted}, not {value!r}")


# The types of settings. Each is annotated with its check, which `check_fields` applies.
Finite = Annotated[float, check_number]
Positive = Annotated[float, partial(check_number, positive=True)]
Fraction = Annotated[float, partial(check_number, low=0, high=1)]


def check_fields(settings: Any) -> None:
    """Raise `InputError` if a dataclass's field is not of its type, such as `Positive`."""
    for field in fields(settings):
        value, kind = getattr(settings, field.name), field.type
        if field.default is None:  # an optional setting, whose type is `kind | None`
            kind = None if value is None else next(iter(get_args(kind)), None)
        for check in getattr(kind, "__metadata__", ()):
            check(field.name, value)
