"""An app that answers with its first input, and misbehaves on request.

It answers 503 while a file `TOPIC.broken` exists, and 422 to an input `{"reject": TOPIC, "because": TEXT}`. While a
file `TOPIC.calls` exists, it adds each request to it.
"""

import json
import os
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

TOPIC = os.environ["QPROP_TOPIC"]


def answer(body: Any) -> tuple[int, str]:
    if Path(f"{TOPIC}.broken").exists():
        return 503, ""
    if isinstance(body, list):
        return 200, json.dumps([{"value": len(call["inputs"])} for call in body])
    first = next(iter(body["inputs"].values()), None)
    if isinstance(first, dict) and first.get("reject") == TOPIC:
        return 422, first["because"]
    return 200, json.dumps(first)


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self) -> None:
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if (record := Path(f"{TOPIC}.calls")).exists():
            with record.open("a") as calls:
                print(
                    json.dumps({"headers": {k.lower(): v for k, v in self.headers.items()}, "body": body}), file=calls
                )
        status, text = answer(body)
        self.send_response(status)
        self.send_header("Content-Length", str(len(text.encode())))
        self.end_headers()
        self.wfile.write(text.encode())

    def log_request(self, code: int | str = "-", size: int | str = "-") -> None:
        pass


ThreadingHTTPServer(("127.0.0.1", int(os.environ["PORT"])), Handler).serve_forever()
