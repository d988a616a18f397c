"""What scorethin is timed against, each in a process of its own, and how times are shown."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import workloads
from workloads import objective

import scorethin as st

HERE = Path(__file__).parent
PEERS = HERE.parent / ".venv-peers"
RELEASE = "4cf7f43"
# The first fit imports libraries, which a single timed run would count.
WARM_UP = "x = design(200, 10); st.fit(x, outcome(x, 'gaussian'), seed=1).table()"
Table = Iterator[list[str]]


class Peers:
    """The process that runs peers.py. Data reach it through files."""

    def __init__(self, folder: Path) -> None:
        python = PEERS / "bin" / "python"
        if not python.exists():
            uv = [sys.executable, "-m", "uv"]
            subprocess.run([*uv, "venv", "--quiet", "--python", sys.executable, PEERS], check=True)
            subprocess.run([*uv, "pip", "install", "--python", python, "-r", HERE / "peers.txt"], check=True)
        self.folder, self.loaded = folder, None
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.process = subprocess.Popen([python, HERE / "peers.py", folder], **pipes)
        self._send({"task": "start"})  # Its imports would take a core from the first timing.

    def _send(self, request: dict[str, Any]) -> Any:
        print(json.dumps(request), file=self.process.stdin, flush=True)
        if not (reply := self.process.stdout.readline()):
            sys.exit("The peers' process failed; its error is above.")
        return json.loads(reply)

    def ask(self, x: Any, y: np.ndarray, **request: Any) -> Any:
        if self.loaded is not x:
            workloads.save(self.folder, x)
            self._send({"task": "load"})
            self.loaded = x
        np.save(self.folder / "y.npy", y)
        return self._send(request)

    def race(
        self,
        x: Any,
        y: np.ndarray,
        family: str,
        lams: list[float],
        columns: Any = None,
        group: int = 1,
        only: str | None = None,
        our_time: float = np.inf,
    ) -> dict[str, float]:
        """The times of the peers that reach our objective at the last lam."""
        used = x if columns is None else x[:, columns]
        ours = st.lasso(used, y, family=family, lam=lams[-1], **group_options(used, group))
        target = objective(used, y, family, lams[-1], (ours.intercept, ours.coef), group)
        request = {"family": family, "lams": lams, "target": target, "group": group, "columns": columns or []}
        return self.ask(x, y, task="solve", only=only, ours=our_time, **request)


def group_options(x: Any, group: int) -> dict[str, Any]:
    # Unstandardised, since that is the group norm that adelie penalises.
    return {} if group == 1 else {"groups": np.arange(x.shape[1]) // group, "standardize": False}


def seconds(run: Callable[[], object]) -> float:
    time.sleep(0.3)  # Until NumPy's idle threads stop spinning.
    return workloads.seconds(run)


def in_turns(
    ours: Sequence[Callable[[], object]], time_theirs: Callable[[], float]
) -> tuple[list[float], float]:
    """Each side's best of three turns, since the machine's speed changes by the second."""
    times = np.min([[*map(seconds, ours), time_theirs()] for _ in range(3)], axis=0).tolist()
    return times[:-1], times[-1]


def show(taken: float | None) -> str:
    if taken is None:
        return "failed"
    if taken < 0:
        return f"over {show(-taken)}"
    return f"{taken:.2f} s" if taken >= 1 else f"{1000 * taken:.3g} ms"


def each(values: Any, text: Callable[[Any], str] = "{:.1f}".format) -> str:
    return " / ".join(map(text, values))


def label(x: Any) -> str:
    return f"{x.shape[0]:,} x {x.shape[1]:,}"


def fastest(times: dict[str, float]) -> float:
    return min(taken for taken in times.values() if taken is not None and taken > 0)


def _release() -> Path:
    """The folder of the first release, which is built from this repository's history if it is missing."""
    if not (folder := HERE.parent / "target" / RELEASE).exists():
        with tempfile.TemporaryDirectory() as source:
            archive = subprocess.check_output(["git", "archive", RELEASE], cwd=HERE.parent)
            subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
            install = [sys.executable, "-m", "uv", "pip", "install", "--python", sys.executable, "--no-deps"]
            subprocess.run([*install, "--target", folder, source], check=True)
    return folder


def in_release(setup: str, timed: str) -> float:
    """The seconds that the first release takes for an expression, after some statements."""
    lines = [
        "import numpy as np, scorethin as st",
        "from workloads import *",
        WARM_UP,
        setup,
        f"print(seconds(lambda: {timed}))",
    ]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (_release(), HERE)))}
    return float(subprocess.check_output([sys.executable, "-c", "\n".join(lines)], env=environment))
