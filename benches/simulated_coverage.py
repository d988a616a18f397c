"""Measure the coverage table of docs/coverage.md.

    python benches/simulated_coverage.py [--glasgow FOLDER] [--write]

Each cell is saved as it ends, so an interrupted run resumes. Delete the cache after changing the package.
"""

import argparse
import json
import math
import re
import runpy
import sys
import time
import zlib
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed

from scorethin import ScorethinError
from scorethin.simulate._methods import columns_of, fit_sample
from scorethin.simulate._own_design import read_design
from scorethin.simulate._scenarios import BUILT_IN
from scorethin.simulate._study import run
from scorethin.simulate._targets import target
from scorethin.simulate._trials import Experiment, share_with_error, summarize

ROOT = Path(__file__).resolve().parents[1]
LEVEL, LOWEST = 0.9, 0.885
SIZES = (100, 200, 500, 1000)
NULL_COLUMN = 39  # The last of the built-in designs.


class Cell(NamedTuple):
    scenario: str
    n: int
    options: tuple = ()
    rivals: tuple = ()  # Methods whose widths are compared.
    highest: float | None = 0.94  # None: measured without a target.
    kind: str = "intervals"
    times: int = 1  # Of the repetitions.

    @property
    def key(self):
        return " ".join(map(str, (self.scenario, self.n, *(f"{k}={v}" for k, v in self.options), self.kind)))


def cells(*scenarios, sizes, **fields):
    return [Cell(scenario, n, **fields) for scenario in scenarios for n in sizes]


SECTIONS = {
    "The paper's studies": [
        *cells("linear", "logistic", sizes=SIZES[:2], rivals=("literal", "splitting")),
        *cells("linear", "logistic", sizes=SIZES[2:], rivals=("literal",)),
        *cells("poisson", "overdispersed", "clustered", "logistic_repeated", sizes=SIZES),
    ],
    "Sparse data, unequal variances, clusters": [
        Cell("rare_dummies", 500),
        Cell("rare_events", 200),
        Cell("glasgow", 152),
        *cells("heteroskedastic", sizes=(100, 200, 1000)),
        *cells("clustered_columns", sizes=(100, 1000)),
        *cells("clustered_logistic", sizes=(100, 500)),
    ],
    "Strong signals, wrong means": [
        *cells("strong_linear", "strong_logistic", sizes=(100, 500)),
        *cells("misspecified_linear", "misspecified_logistic", sizes=(500,), highest=1.0),
    ],
    "Options": [
        *(
            Cell(scenario, 100, (("gamma", gamma),))
            for scenario in ("linear", "logistic", "clustered")
            for gamma in (0.5, 2)
        ),
        Cell("linear", 200, (("lam", "cv"),)),
    ],
    "Other losses, groups": [
        *cells("negative_binomial", "probit", "gamma", "cox", "groups", sizes=SIZES[2:], highest=0.93),
        *cells("huber", sizes=SIZES[2:], highest=0.93, rivals=("least squares",)),
    ],
    "p = n and p = 5n": cells("wide", "very_wide", sizes=(100,), highest=None),
    "Given that column 40, which has no effect, was selected": [
        Cell("linear", 100, kind="one null", times=5)
    ],
    "Share of true hypotheses that tests at 10% accept": [
        *cells("linear", "clustered", sizes=(500,), kind="wald_test"),
        Cell("groups", 500, kind="group_tests"),
    ],
    "All intervals at once": [Cell("linear", 500, kind="simultaneous")],
}


def glasgow_design(folder):
    """The real columns, with outcomes drawn from a ridge fit of the real ones."""
    from sklearn.linear_model import LogisticRegression

    pupils = runpy.run_path(str(ROOT / "examples" / "glasgow.py"))["read_pupils"](folder)
    x = pupils.columns
    ridge = LogisticRegression(C=0.05).fit((x - x.mean()) / x.std(), pupils.smokes)
    slopes = ridge.coef_[0] / x.std()
    coef = {**slopes, "Intercept": ridge.intercept_[0] - slopes @ x.mean()}
    return read_design(x, "binomial", coef, None, {}, {})


def joint_outcome(experiment, cell, rep):
    """Whether each joint statement of a repetition is right. None if the fit failed."""
    sample, options = experiment.prepare(cell.n, rep)
    try:
        result = fit_sample(sample, options)
        if not result.selected:
            return np.zeros(0, dtype=bool)
        if cell.kind == "group_tests":
            return result.group_tests()["p_value"].to_numpy() > 1 - LEVEL
        if cell.kind == "wald_test":
            return np.array([result.wald_test(result.selected)["p_value"] > 1 - LEVEL])
        table, truth = result.table(simultaneous=True)[1:], target(sample, columns_of(result), None)
        return np.array([((table["conf_low"] <= truth) & (truth <= table["conf_high"])).all()])
    except ScorethinError:
        return None


def measure(cell, given):
    scenario = glasgow_design(given.glasgow) if cell.scenario == "glasgow" else BUILT_IN[cell.scenario]
    if cell.kind in ("wald_test", "group_tests"):
        scenario = replace(scenario, effect=0.0)  # Every target is then zero.
    seed, reps = given.seed * 2**32 + zlib.crc32(cell.key.encode()), given.reps * cell.times
    experiment = Experiment(scenario, ("thinning",), {"level": LEVEL, **dict(cell.options)}, seed)
    if cell.kind not in ("intervals", "one null"):
        found = Parallel(given.jobs)(delayed(joint_outcome)(experiment, cell, rep) for rep in range(reps))
        done = [own for own in found if own is not None]
        share, error = share_with_error(done)
        return {"coverage": share, "coverage_se": error, "failures": reps - len(done)}

    def trials(**changes):
        [found] = run(replace(experiment, **changes), [cell.n], reps, n_jobs=given.jobs).values()
        return found

    own = trials()
    row = summarize(own)
    if cell.kind == "one null":
        share, error = share_with_error([trial.covers[trial.columns == NULL_COLUMN] for trial in own])
        return {"coverage": share, "coverage_se": error, "failures": row["failures"]}
    for rival in cell.rivals:
        changes = {"scenario": BUILT_IN["heavy_tails"]} if rival == "least squares" else {"methods": (rival,)}
        row[rival] = summarize(trials(**changes))
    return row


def line(cell, row):
    missed = cell.highest is not None and (row["failures"] or not LOWEST <= row["coverage"] <= cell.highest)
    ratios = []
    for rival in cell.rivals:
        ratio, other = row["median_width"] / row[rival]["median_width"], row[rival]
        flag = " **missed**" if ratio > (1.1 if rival == "literal" else 1.0) else ""
        failed = f", {other['failures']} failed" if other["failures"] else ""
        ratios.append(f"{ratio:.2f}{flag} of {rival} (covers {other['coverage']:.3f}{failed})")
    name = ", ".join([f"`{cell.scenario}`", *(f"{k}={v}" for k, v in cell.options)])
    name += f", `{cell.kind}`" if cell.kind in ("wald_test", "group_tests") else ""
    null, size = row.get("null_coverage", math.nan), row.get("model_size", math.nan)
    fields = [
        name,
        cell.n,
        f"{row['coverage']:.3f} ± {row['coverage_se']:.3f}" + (" **missed**" if missed else ""),
        "" if math.isnan(null) else f"{null:.3f}",
        "" if math.isnan(size) else f"{size:.1f}",
        row["failures"],
        "; ".join(ratios),
    ]
    return f"| {' | '.join(map(str, fields))} |"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--reps", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument(
        "--glasgow", type=Path, help="the folder of the Glasgow data; without it, no such cell"
    )
    parser.add_argument("--only", default="", help="a regular expression, such as 'cox|gamma=2'")
    parser.add_argument("--cache", type=Path, default=ROOT / "target" / "coverage")
    parser.add_argument("--write", action="store_true", help="replace the table in docs/coverage.md")
    given = parser.parse_args()
    if given.write and (given.only or not given.glasgow):
        parser.error("--write needs every cell: pass --glasgow, and leave out --only")
    given.cache.mkdir(parents=True, exist_ok=True)
    lines = ["| Scenario | n | Coverage | Null columns | Size | Failures | Median width |", "|---" * 7 + "|"]
    seconds = 0.0
    for title, section in SECTIONS.items():
        lines.append(f"| **{title}** |" + " |" * 6)
        for cell in sorted(section, key=lambda cell: [own.scenario for own in section].index(cell.scenario)):
            if not re.search(given.only, cell.key) or (cell.scenario == "glasgow" and not given.glasgow):
                continue
            saved = given.cache / f"{cell.key} {given.reps} {given.seed}.json".replace(" ", "-")
            if not saved.exists():
                start, partial = time.perf_counter(), saved.with_suffix(".part")
                partial.write_text(
                    json.dumps(measure(cell, given) | {"seconds": time.perf_counter() - start})
                )
                partial.replace(saved)
            row = json.loads(saved.read_text())
            seconds += row["seconds"]
            lines.append(line(cell, row))
            print(lines[-1], file=sys.stderr)
    print(f"{seconds / 60:.1f} minutes", file=sys.stderr)
    table, page = "\n".join(lines) + "\n", ROOT / "docs" / "coverage.md"
    if not given.write:
        print(table)
        return
    text = re.sub(
        r"^\| Scenario .*\n(\|.*\n)*", lambda _: table, page.read_text("utf-8"), count=1, flags=re.M
    )
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    main()
