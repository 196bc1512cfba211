"""Running the fleet."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from harness import ROOT, Up, up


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
