"""What GWOSC holds of a run, through version 2 of its API and the ``gwosc`` client.

The client's higher functions are avoided: ``run_segment`` ignores its host, and ``get_urls``
prefers the events' short files and raises at a gap.
"""

import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar
from urllib.parse import urljoin, urlsplit

import numpy as np
from filelock import Timeout
from tenacity import RetryError, Retrying, retry_if_exception_type

from gwpopcorn import __version__
from gwpopcorn.core.errors import Check, InputError, WriteError, check_choice, quietly, refusing
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.io.catalogues import confident_mergers
from gwpopcorn.io.locks import file_lock
from gwpopcorn.io.segment_lists import union
from gwpopcorn.strain.read import LazyStrain, read_strain

__all__ = ["FILE_SECONDS", "Archive", "StrainFile", "Unavailable", "fetched", "span_in_name"]

# Trying a request again, ever more slowly.

T = TypeVar("T")

WAITS = (0.5, 1, 2, 4, 8, 16)  # s before each further try; the last serves for any more
_LONGEST_WAIT = 3600
# The tries in all: usually; if the server says that there is no such thing; and if it names a wait.
_TRIES, _TRIES_IF_ABSENT, _TRIES_IF_BUSY = 7, 2, 27


@dataclass(eq=False)
class Unavailable(Exception):
    """One try failed.

    Parameters
    ----------
    tries
        How many in all this `cause` is worth.
    wait
        The seconds that the server asked for.
    unreachable
        Whether no server answered at all.
    """

    cause: str
    tries: int = _TRIES
    wait: float = 0
    unreachable: bool = False

    def __str__(self) -> str:
        return self.cause


def persistently(attempt: Callable[[], T]) -> T:
    """Return what `attempt` does, or raise its last `Unavailable`."""

    def is_last(state: Any) -> bool:
        return state.attempt_number >= state.outcome.exception().tries

    def pause(state: Any) -> float:
        usual = WAITS[: state.attempt_number][-1]
        return max(usual, state.outcome.exception().wait)

    retry = retry_if_exception_type(Unavailable)
    return Retrying(retry=retry, stop=is_last, wait=pause, reraise=True)(attempt)


def _refusal(reply: Any) -> Unavailable:
    """Interpret a `reply` that has an error's status."""
    from urllib3.exceptions import InvalidHeader
    from urllib3.util import Retry

    status = reply.status_code
    cause = f"HTTP {status}"
    with suppress(KeyError, InvalidHeader):
        wait = Retry().parse_retry_after(reply.headers["Retry-After"])
        return Unavailable(cause, _TRIES_IF_BUSY, min(wait, _LONGEST_WAIT))
    may_pass = status >= 500 or status in (408, 429)
    return Unavailable(cause, _TRIES if may_pass else _TRIES_IF_ABSENT)


# The run's times, files and events.


FILE_SECONDS = 4096
_PAGE = 500  # rows


class StrainFile(NamedTuple):
    """One detector's strain from GPS `start` to `end`, at a URL or a path."""

    detector: str
    start: float
    end: float
    address: str
    remote: bool = False

    @property
    def name(self) -> str:
        """What to call it, which is also safe as the name of a file."""
        path = urlsplit(self.address).path if self.remote else self.address
        name = re.sub(r"[^\w.+-]", "_", path.rpartition("/")[2]).lstrip(".")
        named = self.detector in name and f"{self.start:.0f}" in name
        return name if named or not self.remote else f"{self.detector}-{self.start:.0f}-{name}"


class Events(NamedTuple):
    """The confident `mergers`, as columns, and the times of listed hardware `injections`."""

    mergers: dict[str, list[Any]]
    injections: list[float]


def span_in_name(name: str) -> tuple[float, float] | None:
    """Return the GPS span of a file that is named like ``H-H1_X-1126068224-4096.hdf5``."""
    found = re.search(r"-(\d{9,10})-(\d+)\.[\w.]+$", name)
    if not found:
        return None
    start, duration = map(float, found.groups())
    return start, start + duration


@dataclass(frozen=True)
class Archive:
    """The archive at `host`."""

    host: str

    @classmethod
    def at(cls, host: str | None) -> "Archive":
        """Return the archive at `host`, by default the client's, and forget its earlier replies."""
        from gwosc.api import DEFAULT_URL, v2

        archive = cls((host or DEFAULT_URL).rstrip("/"))
        if urlsplit(archive.host).scheme not in ("http", "https"):
            raise InputError(f"the host must start with http:// or https://, not be {host!r}")
        for url in [url for url in v2.JSON_CACHE if url.startswith(archive.host)]:
            del v2.JSON_CACHE[url]
        return archive

    def _ask(self, what: str, question: Callable[[Any], T]) -> T:
        """Put a `question` to the client, which does not itself retry a lost connection."""
        import requests
        from gwosc.api import v2

        def attempt() -> T:
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Your request will need")
                    return question(v2)
            except requests.HTTPError as error:
                raise Unavailable(str(error), _TRIES_IF_ABSENT) from error
            except (requests.RequestException, RetryError) as error:
                raise Unavailable(f"{type(error).__name__}: {error}"[:300]) from error
            except (KeyError, TypeError, ValueError) as error:
                # The client keeps every reply that is JSON, and the last was not a sound one.
                if v2.JSON_CACHE:
                    v2.JSON_CACHE.popitem()
                raise Unavailable(f"its reply is not understood: {error!r}") from error

        try:
            return persistently(attempt)
        except Unavailable as failure:
            raise InputError(f"cannot get {what} from {self.host} ({failure})") from failure

    def span(self, run: str, detectors: Sequence[str]) -> tuple[float, float]:
        """Return the GPS start and end of `run`."""

        def question(api: Any) -> tuple[float, float, Any]:
            found = api.fetch_json(f"{self.host}/api/v2/runs/{run}")
            return float(found["gps_start"]), float(found["gps_end"]), found.get("detectors")

        try:
            start, end, observed = self._ask(f"the run {run}", question)
        except InputError as error:
            if getattr(error.__cause__, "tries", None) == _TRIES_IF_ABSENT:
                names = [run]
                with suppress(InputError):
                    names = self._ask(
                        "the runs", lambda api: [x["name"] for x in api.fetch_runs(self.host)]
                    )
                check_choice("run", run, names)
            raise
        for name in detectors if observed else ():
            check_choice(f"detector of {run},", name, observed)
        return start, end

    def observing(self, detector: str, start: float, end: float) -> FloatArray:
        """Return the GPS intervals in which `detector` has data."""
        query = (f"{detector}_DATA", int(start), int(np.ceil(end)), self.host)

        def question(api: Any) -> FloatArray:
            return union(
                [
                    list(row.values())[:2] if "stop" not in row else [row["start"], row["stop"]]
                    for row in api.fetch_segments(*query, pagesize=_PAGE)
                ]
            )

        return np.clip(self._ask(f"the times of {detector}", question), start, end)

    def files(
        self, run: str, detector: str, start: float, end: float, khz: int
    ) -> list[StrainFile]:
        """Return the HDF5 files of `detector` that overlap the time from `start` to `end`."""

        def question(api: Any) -> list[StrainFile]:
            query = (run, detector, start - FILE_SECONDS, np.ceil(end), khz, self.host)
            found = {}
            for row in api.fetch_run_strain_files(*query, pagesize=_PAGE):
                if (
                    row["detector"] == detector
                    and int(row["sample_rate_kHz"]) == khz
                    and row["hdf5_url"]
                ):
                    first, url = float(row["gps_start"]), urljoin(self.host, row["hdf5_url"])
                    last = (span_in_name(urlsplit(url).path) or (0, first + FILE_SECONDS))[1]
                    found[first] = StrainFile(detector, first, last, url, remote=True)
            return [file for file in found.values() if file.start < end and file.end > start]

        return self._ask(f"the files of {detector}", question)

    def events(self, start: float, end: float) -> Events:
        """Return the events from `start` to `end`, each once, without the marginal triggers."""

        def question(api: Any) -> list[dict[str, Any]]:
            query = {
                "segment": (int(start), int(np.ceil(end))),
                "host": self.host,
                "pagesize": _PAGE,
            }
            rows = api.fetch_event_versions(select={"include-default-parameters": "true"}, **query)
            return [row for row in rows if start <= float(row["gps"]) <= end]

        rows = self._ask("the catalogue", question)
        injections = [float(row["gps"]) for row in rows if "inj" in str(row.get("name")).lower()]
        rows = [row for row in rows if float(row["gps"]) not in injections]
        return Events(confident_mergers(rows, self.host), injections)


# Fetching one file of strain, politely, and checking it.

CONNECTIONS = 4
"""The most downloads at once, however many workers there are."""

_TIMEOUT = 60  # s of silence
_PIECE = 2**20  # bytes
_POLL = 0.05  # s


def _connection(locks: Path) -> AbstractContextManager[object]:
    """Wait for one of the `CONNECTIONS`, and hold it for a ``with`` block."""
    slots = [file_lock(locks / f"connection-{number}") for number in range(CONNECTIONS)]
    while True:
        for slot in slots:
            with suppress(Timeout):
                return slot.acquire(timeout=_POLL)


def _transfer(url: str, partial: Path) -> None:
    """Bring `partial` to the whole of `url`, from where it stops if the server allows."""
    import requests

    have = partial.stat().st_size if partial.exists() else 0
    headers = {"User-Agent": f"gwpopcorn/{__version__}", "Accept-Encoding": "identity"}
    if have:
        headers["Range"] = f"bytes={have}-"
    try:
        with requests.get(url, headers=headers, stream=True, timeout=_TIMEOUT) as reply:
            if reply.status_code == 416:  # nothing is left
                return
            if not reply.ok:
                raise _refusal(reply)
            with partial.open("ab" if reply.status_code == 206 else "wb") as file:
                for piece in reply.iter_content(_PIECE):
                    file.write(piece)
    except requests.ConnectionError as error:
        raise Unavailable("no connection", unreachable=True) from error
    except requests.RequestException as error:
        raise Unavailable(f"the download was cut short ({type(error).__name__})") from error
    except OSError as error:
        raise WriteError(f"cannot write {partial}: {error.strerror}") from error


def _check(path: Path, file: StrainFile) -> None:
    """Raise `Unavailable` unless `path` has the header of `file`. Reading checks the samples."""
    import h5py

    try:
        if not h5py.is_hdf5(path):
            raise InputError("it is not HDF5")
        with quietly(), refusing(Check.WRONG_DETECTOR):
            strain = read_strain({file.detector: path}, lazy=True)
        assert isinstance(strain, LazyStrain)
        start = strain.stretches[file.detector][0].start
        if abs(start - file.start) > 1:
            raise InputError(f"it starts at GPS {start:.0f}")
    except InputError as error:
        path.unlink()
        raise Unavailable(f"the download is corrupt: {error}") from error


def fetched(file: StrainFile, folder: Path, locks: Path) -> Path:
    """Return the copy of `file` in `folder`, after fetching it if there is none.

    Raises
    ------
    Unavailable
        If it cannot be had.
    """
    path = folder / file.name
    partial = path.with_name(f"{path.name}.partial")

    def attempt() -> None:
        _transfer(file.address, partial)
        _check(partial, file)
        partial.replace(path)

    if not path.exists():
        folder.mkdir(exist_ok=True)
        # A server that asks us to wait is not then asked by the next worker.
        with _connection(locks):
            persistently(attempt)
    return path
