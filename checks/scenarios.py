"""Running the fleet, and the project that `qprop init` writes."""

import re
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from harness import ROOT, Up, call, expect, up


@dataclass
class Fleet:
    up: Up
    dashboard: str


@contextmanager
def fleet(vehicles: int) -> Iterator[Fleet]:
    """The fleet on free ports, with so many simulated buses."""
    env = {"FLEET_VEHICLES": str(vehicles), "FLEET_DASHBOARD_PORT": "0", "FLEET_BEACON_PORT": "0"}
    with up(ROOT / "examples/fleet/manifests", env) as running:
        printed = running.wait_for("the page's address", lambda: re.search(r"dashboard is at (\S+)", running.output()))
        yield Fleet(running, printed[1])


def init_and_run(project: Path, language: str, qprop: str = "qprop") -> None:
    """Writes a project, and sends values and an error through its graph."""
    subprocess.run([qprop, "init", project.name, "--language", language], cwd=project.parent, check=True)
    with up(project, qprop=qprop) as running:

        def total(order: object) -> dict[str, object]:
            clock = 0 if order is None else call(f"{running.url}/v1/topics/order", order)["clock"]
            return dict(call(f"{running.url}/v1/topics/total?after=order:{clock}&timeout=50s"))

        for order, value in [
            (None, 25),
            ({"price": 20, "quantity": 3}, 69),
            ({"price": "free", "quantity": 1}, None),
            ({"price": 0.5, "quantity": 2}, 8),
        ]:
            state = total(order)
            expect(state.get("value") == value and ("error" in state) == (value is None), f"{order} gave {state}")
