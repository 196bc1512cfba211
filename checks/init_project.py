"""Running the project that `qprop init` writes."""

import subprocess
from pathlib import Path

from harness import call, expect, up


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
