"""The reader's time and peak memory, as ratios to pyarrow's on the same file in the same run.

    python benches/reading.py [--megabytes 200] [--repeats 3]

Each reader runs in a process of its own, with all cores. The time is the best of the repeats, and the memory
is how far the first read raised the process's peak. pyarrow stops at an Arrow table, and scorethin goes on
to a DataFrame. Mixed decimal marks are compared with scorethin on the same numbers with points.
"""

import argparse
import io
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

ROWS = 20_000  # A file repeats so many rows.


def write(case: str, path: Path, megabytes: int) -> None:
    rng = np.random.default_rng(0)
    shape = (30, 20_000) if case == "wide" else (ROWS, 20)
    frame = pd.DataFrame(rng.normal(size=shape).round(6)).add_prefix("x")
    settings = {}
    if case == "quoted":
        frame["x0"] = rng.choice(["north", "south, upper", "west"], ROWS)
        frame["x1"] = [f'visit {k}, marked "late"' for k in rng.integers(10**9, size=ROWS)]
        settings = {"quoting": 2}
    if case in ("points", "mixed"):
        settings = {"sep": ";"}
    for name in frame.columns[::2] if case == "mixed" else ():
        frame[name] = frame[name].astype(str).str.replace(".", ",")
    text = io.BytesIO()
    frame.to_csv(text, index=False, **settings)
    header, body = text.getvalue().split(b"\n", 1)
    with path.open("wb") as file:
        file.write(header + b"\n")
        for _ in range(1 if case == "wide" else round(megabytes * 1e6 / len(body))):
            file.write(body)


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def measure(reader: str, path: Path, repeats: int) -> tuple[float, float, float]:
    """Seconds on the clock and on the processors, and megabytes."""
    from pyarrow import csv

    import scorethin as st

    read = st.read_table if reader == "scorethin" else csv.read_csv
    path.with_name("small.csv").write_text("a,b\n1.5,x\n2.5,y\n")
    read(path.with_name("small.csv"))  # Imports are not timed.
    before, runs = peak_megabytes(), []
    for _ in range(repeats):
        start, processor = time.perf_counter(), time.process_time()
        read(path)
        runs.append((time.perf_counter() - start, time.process_time() - processor, peak_megabytes() - before))
    return min(run[0] for run in runs), min(run[1] for run in runs), max(runs[0][2], 1)


def apart(function, *arguments):
    """A child inherits its parent's peak, so all work is done in children."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=int, default=200)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    print("| File | Against | Seconds | Time | Processor time | Memory | Target |\n|" + "---|" * 7)
    with tempfile.TemporaryDirectory() as folder:
        for title, case, other, other_case, target in [
            ("Numbers", "clean", "pyarrow", "clean", "time 1.5, memory 2"),
            ("Numbers and quoted text", "quoted", "pyarrow", "quoted", "time 1.5, memory 2"),
            ("20,000 columns by 30 rows", "wide", "pyarrow", "wide", "time 2"),
            ("Mixed decimal marks", "mixed", "scorethin", "points", "time 2"),
        ]:
            paths = {name: Path(folder, f"{name}.csv") for name in (case, other_case)}
            for name, path in paths.items():
                apart(write, name, path, arguments.megabytes)
            ours = apart(measure, "scorethin", paths[case], arguments.repeats)
            theirs = apart(measure, other, paths[other_case], arguments.repeats)
            ratios = " | ".join(f"{a / b:.2f}" for a, b in zip(ours, theirs, strict=True))
            size = paths[case].stat().st_size / 1e6
            print(f"| {title}, {size:.0f} MB | {other} | {ours[0]:.2f} | {ratios} | {target} |", flush=True)
            for path in paths.values():
                path.unlink()


if __name__ == "__main__":
    main()
