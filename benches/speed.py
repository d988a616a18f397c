"""scorethin beside its peers, in one run: python benches/speed.py [SECTION ...]

It needs a release build and an idle machine, and prints Markdown tables.
"""

import argparse
import ctypes
import multiprocessing
import tempfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from contenders import Peers, Table, each, fastest, group_options, label, seconds, show
from everyday import many, options
from workloads import design, layouts, outcome, penalty

import scorethin as st

FAMILIES = ("gaussian", "binomial", "poisson")
# The machine's speed changes by the second, so brief cases take turns with their peers.
BRIEF, ROUNDS = 0.1, 5
SMALL, TALL, BROAD = (1_000, 40), (1_000_000, 100), (100_000, 500)


def analysis(x: Any, y: np.ndarray, family: str) -> object:
    return st.fit(x, y, family=family, seed=1).table()


def fit_rows(peers: Peers, x: Any) -> Table:
    forms = [x] if not isinstance(x, np.ndarray) else list(layouts(x).values())
    read = seconds(partial(x.dot, np.ones(x.shape[1])))
    for family in FAMILIES:
        y = outcome(x, family)
        lam = penalty(x, y)
        chosen = np.flatnonzero(st.lasso(x, y, family=family, lam=lam).coef).tolist()
        pilot, refit = (peers.race(x, y, family, [0.0], columns) for columns in (None, chosen))
        rest = peers.race(x, y, family, [lam], only="adelie")["adelie"] + peers.ask(
            x, y, task="numpy", family=family, columns=chosen
        )
        assembled = fastest(pilot) + fastest(refit) + rest
        ours = np.array([seconds(partial(analysis, form, y, family)) for form in forms])
        yield [
            label(x),
            family,
            each(ours, show),
            show(assembled),
            each(assembled / ours),
            each(ours / read, "{:.0f}".format),
        ]


FIT_HEADER = ["shape", "family", "fit, C / F", "best pipeline", "times faster", "reads of X"]


def fit(peers: Peers) -> Table:
    """`fit` with default options and its table, against the assembled pipeline."""
    yield FIT_HEADER
    for shape in (SMALL, TALL, BROAD):
        yield from fit_rows(peers, design(*shape))


def sparse(peers: Peers) -> Table:
    """`fit` on 1% of values stored, in CSR form."""
    yield FIT_HEADER
    yield from fit_rows(peers, design(1_000_000, 2_000, density=0.01))


def lasso_row(
    peers: Peers,
    x: Any,
    case: str,
    family: str,
    lams: list[float],
    group: int = 1,
    only: str | None = "adelie",
) -> list[str]:
    y, forms = outcome(x, family), [x] if not isinstance(x, np.ndarray) else layouts(x).values()
    lams = lams or [penalty(x, y)]
    keywords = {"family": family, "lam": lams if len(lams) > 1 else lams[0], **group_options(x, group)}
    ours, times = np.full(len(forms), np.inf), {}
    for _ in range(ROUNDS):
        ours = np.minimum(ours, [seconds(partial(st.lasso, form, y, **keywords)) for form in forms])
        found = peers.race(x, y, family, lams, group=group, only=only, our_time=float(ours.max()))
        times = {name: min(filter(None, (own, times.get(name))), default=None) for name, own in found.items()}
        if ours.max() > BRIEF:
            break
    # A negative time is one at which the peer was given up on.
    rival = min(filter(times.get, times), key=lambda name: (times[name] < 0, abs(times[name])))
    return [
        f"{label(x)}{case}",
        family,
        each(ours, show),
        rival,
        show(times[rival]),
        "over " * (times[rival] < 0) + each(abs(times[rival]) / ours),
    ]


LASSO_HEADER = ["case", "family", "lasso, C / F", "peer", "its time", "times faster"]


def lasso(peers: Peers, only: str | None = "adelie") -> Table:
    """`lasso` at one lam."""
    yield LASSO_HEADER
    cases = [(shape, {}, "") for shape in (SMALL, TALL, BROAD, (500, 20_000))]
    cases += [
        (BROAD, {"correlation": 0.9}, ", correlation 0.9"),
        ((1_000_000, 2_000), {"density": 0.01}, ", sparse"),
    ]
    for shape, keywords, case in cases:
        x = design(*shape, **keywords)
        yield from (lasso_row(peers, x, case, family, [], only=only) for family in FAMILIES)


def every_peer(peers: Peers) -> Table:
    """`lasso` at one lam, against the fastest of adelie, glum, scikit-learn and skglm."""
    return lasso(peers, None)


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
    """Peak resident bytes above those at the start. Linux with glibc only."""

    def status(field: str) -> int:
        lines = Path("/proc/self/status").read_text().splitlines()
        return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(field))

    ctypes.CDLL(None).malloc_trim(0)  # Freed memory that is still resident would hide its reuse.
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


SECTIONS = {
    section.__name__: section
    for section in (fit, lasso, path, general, sparse, scaling, options, many, every_peer)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sections", nargs="*", metavar="SECTION", help=f"of {', '.join(SECTIONS)}; all by default"
    )
    names = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(names) - SECTIONS.keys():
        parser.error(f"no such section: {', '.join(unknown)}")
    analysis(x := design(200, 10), outcome(x, "gaussian"), "gaussian")  # As WARM_UP does for the release.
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
