"""A stand-in for GWOSC on loopback: version 2 of its API, its files, and its faults."""

import json
import threading
import time
from collections import Counter, defaultdict
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlencode, urlsplit

import h5py
import numpy as np

QUALITY = ["DATA", "CBC_CAT1", "CBC_CAT2", "CBC_CAT3", "BURST_CAT1", "BURST_CAT2", "BURST_CAT3"]
INJECTIONS = [f"NO_{kind}_HW_INJ" for kind in ("CBC", "BURST", "DETCHAR", "CW", "STOCH")]


def file_name(detector, start, duration):
    return f"{detector[0]}-{detector}_GWOSC_MOCK_4KHZ_R1-{start}-{duration}.hdf5"


def write_file(
    folder, detector, start, values, rate, observing, injected=(), compression="gzip", **options
):
    """Write strain as GWOSC does, with NaN outside the intervals `observing`."""
    seconds = start + np.arange(len(values) // rate)

    def inside(intervals):
        return np.any([(seconds >= a) & (seconds < b) for a, b in [(0, 0), *intervals]], axis=0)

    path, on = folder / file_name(detector, start, len(seconds)), inside(observing)
    with h5py.File(path, "w") as file:
        data = np.where(np.repeat(on, rate), values, np.nan)
        options = {"compression_opts": 1, "fletcher32": True} | options if compression else {}
        strain = file.create_dataset("strain/Strain", data=data, compression=compression, **options)
        strain.attrs.update(Xstart=start, Xspacing=1 / rate, Xunits="second", Npoints=len(data))
        file["meta/Detector"] = detector
        file["quality/simple/DQmask"] = (127 * on).astype("u4")
        file["quality/simple/DQShortnames"] = np.array(QUALITY, "S")
        file["quality/injections/Injmask"] = (23 - inside(injected)).astype("u4")
        file["quality/injections/InjShortnames"] = np.array(INJECTIONS, "S")
    return path


class StandIn:
    """Serves the run `name`: each detector's `observing` intervals, `files` and `events`.

    `files` are (detector, start, duration), in `folder`. `faults` maps part of a path to what goes
    wrong with its next requests, in turn: "429", "500", "404", "drop", "empty", "{}", "cut",
    "page" or "flip". `gone` names files that are never there.
    """

    def __init__(self, name, observing, files, folder=None, events=(), most_rows=500):
        self.name, self.observing, self.files = name, observing, files
        self.folder, self.events, self.most_rows = folder, events, most_rows
        self.faults, self.gone = defaultdict(list), set()
        self.sent, self.log, self.open, self.most_open = Counter(), [], 0, 0
        self.lock, stand_in = threading.Lock(), self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                stand_in.answer(self)

            def log_message(self, *_):
                pass

        self.server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.server.handle_error = lambda *_: None  # a client that was killed
        self.url = f"http://127.0.0.1:{self.server.server_port}"

    def __enter__(self):
        threading.Thread(target=self.server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.server.shutdown()
        self.server.server_close()

    def rows(self, route, query):
        start, stop = (float(query.get(x, limit)) for x, limit in (("start", 0), ("stop", 2e9)))
        if route == "runs":
            return [{"name": self.name}]
        if route == f"runs/{self.name}/strain-files":
            return [
                {
                    "gps_start": first,
                    "detector": detector,
                    "sample_rate_kHz": 4,
                    "hdf5_url": f"{self.url}/archive/{file_name(detector, first, duration)}?v=1",
                    "gwf_url": None,
                }
                for detector, first, duration in self.files
                if detector == query.get("detector", detector) and start <= first < stop
            ]
        if route.startswith("timelines/") and route[10:12] in self.observing:
            clipped = np.clip(self.observing[route[10:12]], start, stop).astype(int).tolist()
            return [{"start": a, "stop": b} for a, b in clipped if a < b]
        return list(self.events) if route == "event-versions" else None

    def body(self, path, query):
        route = path.removeprefix("/api/v2/")
        if route == f"runs/{self.name}":
            times = np.concatenate(list(self.observing.values()))
            span = {"gps_start": int(times.min()), "gps_end": int(times.max())}
            return json.dumps(
                {"name": self.name, "detectors": list(self.observing), **span}
            ).encode()
        if path.startswith("/archive/"):
            name = path.removeprefix("/archive/")
            return None if name in self.gone else (self.folder / name).read_bytes()
        if (rows := self.rows(route, query)) is None:
            return None
        size, page = min(int(query.get("pagesize", 20)), self.most_rows), int(query.get("page", 1))
        count = max(-(-len(rows) // size), 1)
        following = (
            f"{self.url}{path}?{urlencode(query | {'page': page + 1})}" if page < count else None
        )
        reply = {"results": rows[(page - 1) * size : page * size], "next": following}
        return json.dumps(reply | {"num_pages": count}).encode()

    def answer(self, request):
        url = urlsplit(request.path)
        with self.lock:
            waiting = [own for part, own in self.faults.items() if part in url.path and own]
            fault = waiting[0].pop(0) if waiting else None
            self.log.append((time.monotonic(), url.path, fault))
            self.open += 1
            self.most_open = max(self.most_open, self.open)
        try:
            self.reply(request, url.path, self.body(url.path, dict(parse_qsl(url.query))), fault)
        finally:
            with self.lock:
                self.open -= 1

    def reply(self, request, path, body, fault):
        if fault == "drop":
            return request.connection.close()
        status = int(fault) if fault and fault.isdigit() else 404 if body is None else 200
        body = {"empty": b"", "{}": b"{}", "page": b"<html>Down for repairs</html>"}.get(
            fault, body
        )
        if fault == "flip":
            middle = len(body) // 2
            body = body[:middle] + bytes(64) + body[middle + 64 :]
        if status != 200:
            body = b""
        elif (wanted := request.headers.get("Range")) and not fault:
            status, body = 206, body[int(wanted[6:-1]) :]
        request.send_response(status)
        request.send_header("Content-Length", str(len(body)))
        if status == 429:
            request.send_header("Retry-After", "1")
        request.end_headers()
        request.wfile.write(body[: len(body) * 3 // 4] if fault == "cut" else body)
        if status in (200, 206) and not fault and path.startswith("/archive/"):
            self.sent[path.removeprefix("/archive/")] += 1
