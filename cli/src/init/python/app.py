"""The app of every service in graph.yaml. The sidecar posts the inputs, and the reply is the new value."""

import json
import os
import signal
import sys
import traceback
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

Inputs = dict[str, Any]


def subtotal(inputs: Inputs) -> object:
    return number(inputs["order"], "price") * number(inputs["order"], "quantity")


def shipping(inputs: Inputs) -> object:
    return 3 + 2 * number(inputs["order"], "quantity")


def total(inputs: Inputs) -> object:
    return inputs["subtotal"] + inputs["shipping"]


# By the name of the service. A function that returns None makes its topic absent.
UPDATES: dict[str, Callable[[Inputs], object]] = {"subtotal": subtotal, "shipping": shipping, "total": total}


def number(order: object, field: str) -> float:
    value = order.get(field) if isinstance(order, dict) else None
    if isinstance(value, int | float):
        return value
    raise ValueError(f"the order's {field} is not a number")


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True  # or each reply waits 40 ms

    def do_POST(self) -> None:
        call = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        try:
            value = UPDATES[TOPIC](call["inputs"])
            status, text = (204, "") if value is None else (200, json.dumps(value, allow_nan=False))
        # These would come again with the same inputs. Any other drops the connection, and the call is repeated.
        except ValueError as error:
            status, text = 422, str(error)
        except (LookupError, TypeError, ArithmeticError) as error:
            traceback.print_exc()
            status, text = 422, repr(error)
        body = text.encode()
        self.send_response_only(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


TOPIC = os.environ["QPROP_TOPIC"]
if TOPIC not in UPDATES:
    sys.exit(f"app.py has no function for {TOPIC}: add one to UPDATES")
signal.signal(signal.SIGTERM, lambda *_: sys.exit())
ThreadingHTTPServer(("127.0.0.1", int(os.environ["PORT"])), Handler).serve_forever()
