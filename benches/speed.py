"""scorethin beside its peers, in one run: python benches/speed.py [SECTION ...]

It needs a release build and an idle machine, and prints Markdown tables.
"""

import argparse
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import workloads
from workloads import design, layouts, objective, outcome, penalty

import scorethin as st

HERE = Path(__file__).parent
PEERS = HERE.parent / ".venv-peers"
FAMILIES = ("gaussian", "binomial", "poisson")
SMALL, TALL, BROAD = (1_000, 40), (1_000_000, 100), (100_000, 500)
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
        self, x: Any, y: np.ndarray, family: str, lams: list[float], columns: Any = None, group: int = 1
    ) -> dict[str, float]:
        """The times of the peers that reach our objective at the last lam."""
        used = x if columns is None else x[:, columns]
        ours = st.lasso(used, y, family=family, lam=lams[-1], **group_options(used, group))
        target = objective(used, y, family, lams[-1], (ours.intercept, ours.coef), group)
        request = {"family": family, "lams": lams, "target": target, "group": group, "columns": columns or []}
        return self.ask(x, y, task="solve", **request)


def group_options(x: Any, group: int) -> dict[str, Any]:
    # Unstandardised, since that is the group norm that adelie penalises.
    return {} if group == 1 else {"groups": np.arange(x.shape[1]) // group, "standardize": False}


def seconds(run: Callable[[], object]) -> float:
    time.sleep(0.3)  # Until NumPy's idle threads stop spinning.
    return workloads.seconds(run)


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


def fit_rows(peers: Peers, x: Any) -> Table:
    forms = [x] if not isinstance(x, np.ndarray) else list(layouts(x).values())
    read = seconds(partial(x.dot, np.ones(x.shape[1])))
    for family in FAMILIES:
        y = outcome(x, family)
        lam = penalty(x, y)
        chosen = np.flatnonzero(st.lasso(x, y, family=family, lam=lam).coef).tolist()
        pilot, refit = (peers.race(x, y, family, [0.0], columns) for columns in (None, chosen))
        rest = peers.race(x, y, family, [lam])["adelie"] + peers.ask(
            x, y, task="numpy", family=family, columns=chosen
        )
        assembled = fastest(pilot) + fastest(refit) + rest
        with_glum = abs(pilot["glum"]) + abs(refit["glum"]) + rest
        ours = np.array([seconds(partial(st.fit, form, y, family=family, seed=1)) for form in forms])
        yield [
            label(x),
            family,
            each(ours, show),
            show(assembled),
            each(assembled / ours),
            show(with_glum),
            each(with_glum / ours),
            show(pilot["glum"]),
            each(ours / read, "{:.0f}".format),
        ]


FIT_HEADER = [
    "shape",
    "family",
    "fit, C / F",
    "best pipeline",
    "times faster",
    "glum pipeline",
    "times faster",
    "glum pilot alone",
    "reads of X",
]


def fit(peers: Peers) -> Table:
    """`fit` with default options, against the assembled pipeline."""
    yield FIT_HEADER
    for shape in (SMALL, TALL, BROAD):
        yield from fit_rows(peers, design(*shape))


def sparse(peers: Peers) -> Table:
    """`fit` on 1% of values stored, in CSR form."""
    yield FIT_HEADER
    yield from fit_rows(peers, design(1_000_000, 2_000, density=0.01))


def lasso_row(peers: Peers, x: Any, case: str, family: str, lams: list[float], group: int = 1) -> list[str]:
    y, forms = outcome(x, family), [x] if not isinstance(x, np.ndarray) else layouts(x).values()
    lams = lams or [penalty(x, y)]
    options = {"family": family, "lam": lams if len(lams) > 1 else lams[0], **group_options(x, group)}
    ours = np.array([seconds(partial(st.lasso, form, y, **options)) for form in forms])
    times = peers.race(x, y, family, lams, group=group)
    columns = [
        show(times[name]) if name in times else "" for name in ("adelie", "skglm", "glum", "scikit-learn")
    ]
    return [f"{label(x)}{case}", family, each(ours, show), *columns, each(fastest(times) / ours)]


LASSO_HEADER = ["case", "family", "lasso, C / F", "adelie", "skglm", "glum", "scikit-learn", "times faster"]


def lasso(peers: Peers) -> Table:
    """`lasso` at one lam, against the fastest peer."""
    yield LASSO_HEADER
    cases = [(shape, {}, "") for shape in (SMALL, TALL, BROAD, (500, 20_000))]
    cases += [
        (BROAD, {"correlation": 0.9}, ", correlation 0.9"),
        ((1_000_000, 2_000), {"density": 0.01}, ", sparse"),
    ]
    for shape, options, case in cases:
        x = design(*shape, **options)
        yield from (lasso_row(peers, x, case, family, []) for family in FAMILIES)


def path(peers: Peers) -> Table:
    """A path of 100 values, down to 1% of the largest."""
    yield LASSO_HEADER
    for shape in (SMALL, (100_000, 100), (500, 20_000)):
        x = design(*shape)
        for family in FAMILIES:
            largest = st.lasso(x, outcome(x, family), family=family, n_lams=1).lam[0]
            yield lasso_row(peers, x, "", family, (largest * np.geomspace(1, 0.01, 100)).tolist())


def general(peers: Peers) -> Table:
    """Cox's loss, and the group lasso with groups of five."""
    yield LASSO_HEADER
    x = design(100_000, 100)
    yield lasso_row(peers, x, "", "cox", [])
    yield from (lasso_row(peers, x, ", groups", family, [], group=5) for family in ("gaussian", "binomial"))


def extra_memory(run: Callable[[], object]) -> int:
    """Peak resident bytes above those at the start. Linux only."""

    def status(field: str) -> int:
        lines = Path("/proc/self/status").read_text().splitlines()
        return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(field))

    Path("/proc/self/clear_refs").write_text("5")
    before = status("VmRSS")
    run()
    return status("VmHWM") - before


def memory_share(order: str, family: str) -> float:
    x = np.asarray(design(*TALL), order=order)
    y = outcome(x, family)
    st.fit(x[:1000], y[:1000], family=family, seed=1)
    return extra_memory(partial(st.fit, x, y, family=family, seed=1)) / x.nbytes


def fit_times(forms: Iterable[Any], y: np.ndarray, family: str, threads: int = 2) -> np.ndarray:
    return np.array([seconds(partial(st.fit, x, y, family=family, seed=1, n_threads=threads)) for x in forms])


def scaling(_: Peers) -> Table:
    """`fit` in C / Fortran order: threads, rows, float32 and memory."""
    yield [
        "shape",
        "family",
        "speed-up on two threads",
        "time for ten times the rows",
        "float32 time",
        "extra memory",
    ]
    for shape in (TALL, BROAD):
        forms = list(layouts(design(*shape)).values())
        for family in FAMILIES:
            y, tenth = outcome(forms[0], family), shape[0] // 10
            one, two = fit_times(forms, y, family, threads=1), fit_times(forms, y, family)
            single = fit_times((x.astype(np.float32) for x in forms), y, family)
            rows = memory = ""
            if shape == TALL:
                rows = each(two / fit_times((x[:tenth].copy("K") for x in forms), y[:tenth], family))
                # A fresh process for each, since a used heap hides what a fit needs.
                with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
                    memory = each(
                        [pool.apply(memory_share, (order, family)) for order in "CF"], "{:.0%}".format
                    )
            ratios = [each(ratio, "{:.2f}".format) for ratio in (one / two, single / two)]
            yield [label(forms[0]), family, ratios[0], rows, ratios[1], memory]


def many(_: Peers) -> Table:
    """200 Gaussian outcomes at 100,000 x 100."""
    yield ["order", "fit_many", "loop over fit", "times faster", "largest difference"]
    forms = layouts(design(100_000, 100))
    outcomes = np.array([outcome(forms["C"], "gaussian", seed) for seed in range(200)]).T
    for order, x in forms.items():
        results = st.fit_many(x, outcomes, seed=1, progress=False)
        together = seconds(partial(st.fit_many, x, outcomes, seed=1, progress=False))
        start = time.perf_counter()
        looped = [st.fit(x, y, seed=result.seed) for y, result in zip(outcomes.T, results, strict=True)]
        loop = time.perf_counter() - start
        pairs = list(zip(results, looped, strict=True))
        if any(first.selected != second.selected for first, second in pairs):
            sys.exit("fit_many and fit selected different columns.")
        # Here fit's pilot is iterative and fit_many's is exact, so they agree to the solver's tolerance.
        own_units = ["estimate", "std_error", "conf_low", "conf_high"]
        gap = np.max([np.abs(a.table() - b.table())[own_units].to_numpy().max() for a, b in pairs])
        if not gap <= 1e-8:
            sys.exit(f"fit_many and fit differ by {gap:.1e}.")
        yield [order, show(together), show(loop), f"{loop / together:.1f}", f"{gap:.0e}"]


def imports(_: Peers) -> Table:
    """A fresh interpreter."""
    yield ["import scorethin", "import numpy, pandas", "ratio"]
    commands = ([sys.executable, "-c", f"import {names}"] for names in ("scorethin", "numpy, pandas"))
    # With compiled bytecode, as after pip install.
    run = partial(subprocess.run, check=True, env=os.environ | {"PYTHONDONTWRITEBYTECODE": ""})
    ours, base = (workloads.seconds(partial(run, command), 3) for command in commands)
    yield [show(ours), show(base), f"{ours / base:.2f}"]


SECTIONS = {
    section.__name__: section for section in (fit, lasso, path, general, sparse, scaling, many, imports)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sections", nargs="*", metavar="SECTION", help=f"of {', '.join(SECTIONS)}; all by default"
    )
    names = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(names) - SECTIONS.keys():
        parser.error(f"no such section: {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as folder:
        peers = Peers(Path(folder))
        with peers.process:
            for name in names:
                print(f"\n## {name}: {SECTIONS[name].__doc__}\n")
                for k, row in enumerate(SECTIONS[name](peers)):
                    print(
                        f"| {' | '.join(row)} |" + ("" if k else "\n" + "|---" * len(row) + "|"), flush=True
                    )


if __name__ == "__main__":
    main()
