"""The apps of `c = a + b`, `d = a - b` and `e = c + d`. A service is one HTTP handler."""

import json
import os
import signal
import sys
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

UPDATES: dict[str, Callable[..., float]] = {
    "c": lambda a, b: a + b,
    "d": lambda a, b: a - b,
    "e": lambda c, d: c + d,
}
update = UPDATES[os.environ["QPROP_TOPIC"]]


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"  # keeps the connection open between calls
    disable_nagle_algorithm = True  # or each reply waits 40 ms

    def do_POST(self) -> None:
        inputs = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["inputs"]
        try:
            status, body = 200, json.dumps(update(**inputs))
        except (TypeError, OverflowError) as error:
            status, body = 422, str(error)  # a 5xx would be tried again
        self.send_response(status)
        self.send_header("Content-Length", str(len(body.encode())))
        self.end_headers()
        self.wfile.write(body.encode())

    def log_request(self, code: int | str = "-", size: int | str = "-") -> None:
        """A line for each call would drown the log."""


signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # a container's first process must ask for it
ThreadingHTTPServer(("127.0.0.1", int(os.environ["PORT"])), Handler).serve_forever()
