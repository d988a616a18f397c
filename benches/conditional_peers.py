"""Conditional inference beside glmstar with lassoinf, on the same data and lam: see docs/conditional.md.

python benches/conditional_peers.py [--reps 100]

The two packages are installed into .venv-glmstar, unless --python names an interpreter that has them.
"""

import argparse
import math
import os
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import scorethin as st
from scorethin.simulate._methods import columns_of
from scorethin.simulate._scenarios import BUILT_IN
from scorethin.simulate._targets import target
from scorethin.simulate._trials import share_with_error

PEERS = ("glmstar==0.6.0", "lassoinf==0.2.1")
HERE, ROWS, LEVEL = Path(__file__).resolve().parent, 500, 0.9
SCENARIOS = ("linear", "logistic", "heteroskedastic")


def peer_python() -> Path:
    folder = HERE.parent / ".venv-glmstar"
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", *PEERS], check=True)
    return python


def theirs(python, jobs):
    with tempfile.TemporaryDirectory() as folder:
        given, answers = Path(folder, "given"), Path(folder, "answers")
        given.write_bytes(pickle.dumps([(x.tolist(), y.tolist(), *rest) for x, y, *rest in jobs]))
        subprocess.run([python, HERE / "conditional_peer_worker.py", given, answers], check=True)
        return pickle.loads(answers.read_bytes())


def ours(x, y, family, lam, level, seed):
    start = time.process_time()
    result = st.fit(
        x, y, family=family, lam=lam, level=level, seed=seed, inference="conditional", n_threads=1
    )
    limits = result.table()[["conf_low", "conf_high"]].to_numpy()[1:]
    return columns_of(result), limits, time.process_time() - start


def summary(samples, answers, rng) -> str:
    covers, widths = [], []
    for sample, (columns, limits, _) in zip(samples, answers, strict=True):
        if len(columns):
            truth, (low, high) = target(sample, np.array(columns), rng), np.array(limits).T
            covers.append((low <= truth) & (truth <= high))
            widths.extend(high - low)
    share, error = share_with_error(covers)
    seconds = np.median([answer[2] for answer in answers])
    return (
        f"{len(widths) / len(samples):.1f} | {share:.3f} ± {error:.3f} | {np.mean(widths):.3f} | "
        f"{1000 * seconds:.0f} ms"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=100)
    parser.add_argument("--python", type=Path)
    arguments = parser.parse_args()
    python, rng = arguments.python or peer_python(), np.random.default_rng(1)
    print("| Scenario | Package | Selected | Coverage | Mean width | CPU time |\n" + "|---" * 6 + "|")
    for name in SCENARIOS:
        samples = [BUILT_IN[name].draw(rng, ROWS) for _ in range(arguments.reps)]
        threshold = math.sqrt(math.log(samples[0].x.shape[1]) / ROWS)
        lam = threshold * float(np.mean([sample.y.std() for sample in samples]))
        jobs = [(one.x, one.y, one.law.family, lam, LEVEL, seed) for seed, one in enumerate(samples)]
        print(f"| `{name}` | scorethin | {summary(samples, [ours(*job) for job in jobs], rng)} |")
        print(f"| `{name}` | glmstar, lassoinf | {summary(samples, theirs(python, jobs), rng)} |", flush=True)


if __name__ == "__main__":
    main()
