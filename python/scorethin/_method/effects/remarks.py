"""Notes on treatments whose effects the data barely show."""

from functools import partial

import numpy as np

from scorethin._base.notes import Note, Notes, Rank
from scorethin._base.types import Floats, Integers
from scorethin._data.columns import Columns, Data
from scorethin._data.part import Part
from scorethin._losses import Family
from scorethin._losses.scores import FULL_LEVERAGE

from ..refit import Refit
from ..solver import Solver
from .joint import Adjusted
from .rounds import Determined

_NEARLY_ALL = 0.95
_FEW_ROWS_PER_CONTROL = 5
_ON_SINGLE_ROWS = 0.01  # Of an estimate's variance.
_ALIKE = 20  # Notes that begin with the same so many characters differ only in their counts and names.


def left_out(columns: Columns, refused: list[tuple[Integers, Determined]]) -> Notes:
    if not refused:
        return ()
    names = columns.list_at(np.concatenate([own for own, _ in refused]))
    return (Note(Rank.CHANGED, f"The table has no row for {names}. {refused[0][1]}"),)


def nearly_determined(columns: Columns, models: list[Adjusted]) -> Notes:
    positions = np.concatenate([each.treatments for each in models])
    shares = np.concatenate([each.explained for each in models])
    if not (nearly := shares > _NEARLY_ALL).any():
        return ()
    least = np.floor(1000 * shares[nearly].min()) / 10
    text = (
        f"The controls nearly determine {columns.list_at(positions[nearly])}: they explain at least "
        f"{least:g}% of the variation. The effect rests on the little that is left, where a small "
        "confounder or a wrong form of the model weighs heavily."
    )
    return (Note(Rank.STRAINED, text),)


def many_controls(solver: Solver, models: list[Adjusted]) -> Notes:
    most = max(np.count_nonzero(~solver.penalty.kept[each.controls]) for each in models)
    text = (
        f"{most:,} controls were chosen with {solver.n_rows:,} rows. That strains the assumption that few "
        "matter, so the intervals may be off centre."
    )
    strained = _FEW_ROWS_PER_CONTROL * most > solver.n_rows and most < solver.penalty.n_candidates - 1
    return (Note(Rank.STRAINED, text),) if strained else ()


def of_models(columns: Columns, models: list[Adjusted]) -> Notes:
    """Many models draw nearly the same note. The first of each kind is given in full."""
    kinds: dict[str, list[tuple[Note, Integers]]] = {}
    for model in models:
        for note in model.notes:
            kinds.setdefault(note.text[:_ALIKE], []).append((note, model.treatments))
    notes = []
    for (first, _), *rest in kinds.values():
        others = [j for note, own in rest if note != first for j in own]
        more = f" The like holds in the models of {columns.list_at(others)}." if others else ""
        notes.append(first._replace(text=first.text + more))
    return tuple(notes)


def _shares_on_single_rows(family: Family, fit: Refit, places: Integers, part: Part) -> Floats:
    _, curvature, leverage = family.row_fit(part, fit.coef, fit.positions, fit.bread)
    directions, alone = np.zeros((len(places), part.dimension)), leverage > FULL_LEVERAGE
    directions[:, fit.positions] = fit.bread[places]
    found = [curvature[alone] @ np.square(part.design.predict(own, None)[alone]) for own in directions]
    return np.array(found) / fit.bread.diagonal()[places]


async def on_single_rows(data: Data, family: Family, fit: Refit, treatments: Integers) -> Notes:
    """Rows that the model passes through are harmless if only controls rest on them."""
    places = np.searchsorted(fit.positions, treatments)
    shares = await data.store.total(partial(_shares_on_single_rows, family, fit, places))
    text = (
        f"Single rows determine {data.columns.list_at(treatments[shares > _ON_SINGLE_ROWS])}, so the data "
        "cannot show how much they vary. Do not rely on their intervals."
    )
    return (Note(Rank.INVALID, text),) if shares.max() > _ON_SINGLE_ROWS else ()
