"""`thin`: the two noisy copies of the outcome, for use with other software."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from scorethin._base.batches import run
from scorethin._base.notes import in_order
from scorethin._base.types import Floats
from scorethin._inputs.declarations import documented
from scorethin._inputs.options import read_options
from scorethin._inputs.source import Source, from_sample, read_arrays
from scorethin._losses import read_family
from scorethin._method.thinning import estimate_split

from .analysis import prepare


@dataclass(frozen=True, eq=False)
class Thinned:
    """One value for each row of the input. A dropped row has NaN outcomes and no noise."""

    selection: Floats  # y + gamma * noise
    inference: Floats  # y - noise / gamma
    noise: Floats
    seed: int
    gamma: float
    event: Any  # The label coded as 1, where y had labels.
    notes: list[str]


async def _draw(source: Source) -> tuple[Floats, list[str]]:
    data, family, penalty, notes = await prepare(source)
    split = await estimate_split(data, family, penalty, source.options)
    return await data.store.total(split.law.on_outcome_scale), in_order(notes + split.notes)


@documented()
def thin(
    X: Any,
    y: Any,
    *,
    family: str = "gaussian",
    gamma: float = 1.0,
    variance: Any = "auto",
    stabilize: bool | str = "auto",
    intercept: bool = True,
    weights: Any = None,
    trials: Any = None,
    offset: Any = None,
    exposure: Any = None,
    clusters: Any = None,
    shape: float | None = None,
    missing: str = "raise",
    seed: int | None = None,
    noise: Any = None,
    n_threads: int | None = None,
) -> Thinned:
    """Split y into an outcome to select with and one to infer with, using the noise that `fit` would.

    Choose the model from `.selection` alone. Fit it to `.inference`, with robust standard errors.
    Both may hold any real number.
    """
    keywords = dict(locals())
    del keywords["X"], keywords["y"]
    options, per_row = read_options(keywords | {"method": "outcome"})
    chosen = read_family(family, options.shape)
    table, sample = read_arrays(X, y, per_row, chosen, options)
    drawn, notes = run(_draw(from_sample(table, sample, per_row, chosen, options)))

    used, rows = slice(None) if sample.used is None else sample.used, sample.rows
    outcome, full_noise = np.full(table.matrix.shape[0], np.nan), np.zeros(table.matrix.shape[0])
    outcome[used], full_noise[used] = rows.y if rows.trials is None else rows.y * rows.trials, drawn
    selection, inference = outcome + options.gamma * full_noise, outcome - full_noise / options.gamma
    return Thinned(selection, inference, full_noise, options.seed, options.gamma, sample.event_label, notes)


Thinned.__module__ = "scorethin._thin"  # As pickles name it.
