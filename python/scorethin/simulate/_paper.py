"""The six simulation studies of Perry, Panigrahi and Witten (2026), and their figures."""

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from scorethin._base.checks import whole
from scorethin._inputs.declarations import seed_or_fresh

from ._outcomes import Law
from ._scenarios import BUILT_IN, Scenario
from ._study import run
from ._trials import Experiment, summarize

_LEVEL = 0.9
_SIZES = (100, 200, 500, 1000)
_OVERDISPERSIONS, _OVERDISPERSED_SIZE = (0.0, 0.5, 1.0, 3.0), 500


class Study(NamedTuple):
    title: str
    methods: tuple[str, ...]


_STUDIES = {
    "linear": Study("Linear", ("thinning", "conditional", "selective_mle", "splitting", "classical")),
    "poisson": Study("Poisson", ("thinning", "data_thinning", "splitting", "classical")),
    "overdispersed": Study(
        f"Overdispersed counts, n = {_OVERDISPERSED_SIZE}",
        ("thinning", "data_thinning", "poisson_thinning", "splitting", "classical"),
    ),
    "logistic": Study("Logistic", ("thinning", "conditional", "selective_mle", "splitting", "classical")),
    "clustered": Study("Clusters of ten, Laplace errors", ("thinning", "splitting", "classical")),
    "logistic_repeated": Study(
        "Logistic on 50 distinct rows",
        ("thinning", "selective_mle", "data_thinning", "splitting", "classical"),
    ),
}
# Each method's label, colour and marker, the same in every figure.
_STYLES = {
    "thinning": ("score thinning", "#0072b2", "o"),
    "conditional": ("conditional", "#009e73", "s"),
    "selective_mle": ("selective MLE", "#cc79a7", "D"),
    "data_thinning": ("exact data thinning", "#56b4e9", "^"),
    "poisson_thinning": ("Poisson thinning", "#d55e00", "v"),
    "splitting": ("sample splitting", "#e69f00", "P"),
    "classical": ("classical", "#777777", "X"),
}
_INVALID = ("classical", "poisson_thinning")  # Their widths and discoveries mean nothing.


def paper(
    folder: str | os.PathLike[str],
    *,
    reps: int = 1000,
    seed: int | None = None,
    n_jobs: int | None = None,
    client: Any = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Rerun the paper's six studies. Write a figure for each, and paper.csv, to `folder`.

    Returns the table of `coverage` with the column overdispersion added. The options are those of
    `coverage`. Needs matplotlib.
    """
    from scorethin._results.plots import require_matplotlib

    require_matplotlib()
    seed, reps, out, rows = seed_or_fresh(seed), whole("reps", reps, least=1), Path(folder), []
    out.mkdir(parents=True, exist_ok=True)
    for name, study in _STUDIES.items():
        for excess, scenario, sizes in _points(name):
            experiment = Experiment(scenario, study.methods, {"level": _LEVEL}, seed)
            found = run(
                experiment, sizes, reps, n_jobs=n_jobs, client=client, label=name if progress else None
            )
            for (n, method), trials in found.items():
                point = {
                    "scenario": name,
                    "n": n,
                    "overdispersion": excess,
                    "method": method,
                    "level": _LEVEL,
                }
                rows.append({**point, **summarize(trials), "seed": seed})
    table = pd.DataFrame(rows)
    table.to_csv(out / "paper.csv", index=False)
    for name, study in _STUDIES.items():
        _draw(table[table["scenario"] == name], study, out / f"paper-{name.replace('_', '-')}.png")
    return table


def _points(name: str) -> list[tuple[float, Scenario, tuple[int, ...]]]:
    if name != "overdispersed":
        return [(0.0, BUILT_IN[name], _SIZES)]
    laws = {excess: Law("poisson", shape=1 / excess if excess else math.inf) for excess in _OVERDISPERSIONS}
    return [
        (excess, replace(BUILT_IN[name], law=law), (_OVERDISPERSED_SIZE,)) for excess, law in laws.items()
    ]


def _draw(table: pd.DataFrame, study: Study, path: Path) -> None:
    from matplotlib.figure import Figure

    along = "n" if table["n"].nunique() > 1 else "overdispersion"
    figure = Figure(figsize=(9.5, 3.2), layout="constrained")
    panels = covered, width, false = figure.subplots(1, 3)
    for k, method in enumerate(study.methods):
        own, (label, colour, marker) = table[table["method"] == method], _STYLES[method]
        style = {"color": colour, "marker": marker, "markersize": 4, "linewidth": 1.2}
        places = [place + 0.05 * (k - len(study.methods) // 2) for place in range(len(own))]
        covered.errorbar(places, own["coverage"], 2 * own["coverage_se"], label=label, **style)
        if method not in _INVALID:
            width.plot(places, own["median_width"], **style)
            false.plot(places, own["fdr"], **style)
    covered.axhline(_LEVEL, color="black", linestyle=":", linewidth=1)
    titles = (f"Coverage of {_LEVEL:.0%} intervals", "Median width", "False discovery rate")
    ticks = [f"{value:g}" for value in table[along].unique()]
    for panel, title in zip(panels, titles, strict=True):
        panel.set_xticks(range(len(ticks)), ticks)
        panel.set(ylabel=title, xlabel="n" if along == "n" else "a, where variance = mean + a mean²")
        panel.spines[["top", "right"]].set_visible(False)
    covered.set_ylim(top=1)
    width.set_ylim(bottom=0)
    false.set_ylim(0, 1)
    figure.suptitle(study.title, fontsize=11)
    figure.legend(loc="outside lower center", ncols=len(study.methods), frameon=False)
    _save_small(figure, path)


def _save_small(figure: Any, path: Path) -> None:
    """With a palette, line art takes a third of the space."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    pixels, size = FigureCanvasAgg(figure).print_to_buffer()  # type: ignore[no-untyped-call]
    Image.frombytes("RGBA", size, pixels).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path)
