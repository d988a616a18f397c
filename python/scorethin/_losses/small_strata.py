"""Taking small strata as clusters.

The score residuals of one risk set depend on each other. Their squares miss about one part in its size
of the score's variance: a half in matched pairs. A stratum's total misses nothing.
"""

import operator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from scorethin._base.errors import InputError
from scorethin._base.notes import Note, Notes, Rank
from scorethin._base.types import Floats, Integers
from scorethin._data.part import Part
from scorethin._data.store import Store

_ALWAYS_SMALL, _NEVER_SMALL = 5, 100  # Rows. Between them, small while enough clusters result.
_ENOUGH_CLUSTERS = 30
_MATTERS, _WORRIES = 0.05, 0.15  # Shares of the variance that are missed.


def _strata(part: Part) -> Integers:
    assert part.rows.strata is not None
    return pd.factorize(part.rows.strata)[0].astype(np.int64)


def _counts(part: Part) -> list[Floats]:
    strata = _strata(part)
    return [np.array([np.bincount(strata), np.bincount(strata, part.rows.event)], dtype=np.float64)]


def _largest_small(sizes: Floats) -> int:
    """Unequal clusters count as the number of equal ones that would be as informative."""
    each = np.arange(_NEVER_SMALL + 1)
    count = np.bincount(sizes[sizes <= _NEVER_SMALL].astype(np.int64), minlength=len(each))
    clusters = sizes.sum() ** 2 / (sizes.sum() + np.cumsum(count * each * (each - 1)))
    return max(int(np.count_nonzero(clusters >= _ENOUGH_CLUSTERS)) - 1, _ALWAYS_SMALL)


def _missed(sizes: Floats, events: Floats) -> Floats:
    """The share of the variance that each stratum's rows miss: one over those at risk, at each event."""
    events = np.where(sizes > 1, events, 0.0)
    return np.log((sizes + 0.5) / (sizes - events + 0.5)) / max(float(events.sum()), 1.0)


def _links(largest: int, part: Part) -> list[Integers]:
    """For each row, the first row of its stratum if that is small, or else itself; and its cluster."""
    strata, rows = _strata(part), np.arange(len(part))
    firsts = np.unique(strata, return_index=True)[1][strata]
    leaders = part.rows.first_row + np.where(np.bincount(strata)[strata] <= largest, firsts, rows)
    return [np.array([leaders, leaders if part.rows.clusters is None else part.rows.clusters])]


def _joined(leaders: Integers, clusters: Integers) -> Integers:
    """Clusters that share a small stratum become one."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    count = int(clusters.max()) + 1
    links = coo_array((np.ones(len(clusters)), (clusters, clusters[leaders])), (count, count))
    return np.asarray(connected_components(links, directed=False)[1][clusters], dtype=np.int64)


def _with_clusters(codes: Integers, count: int, part: Part) -> Part:
    own = codes[part.rows.first_row : part.rows.first_row + len(part)]
    return replace(part, rows=replace(part.rows, clusters=own), n_clusters=count)


async def _units(store: Store, largest: int) -> Integers:
    leaders, clusters = np.hstack(await store.total(partial(_links, largest), operator.add))
    return pd.factorize(_joined(leaders, clusters) if store.n_clusters else leaders)[0].astype(np.int64)


async def clustered_by_small_strata(store: Store) -> tuple[Store, Notes]:
    sizes, events = np.hstack(await store.total(_counts, operator.add))
    missed, joined, notes = _missed(sizes, events), 0, []
    for largest in (_largest_small(sizes), _ALWAYS_SMALL):
        if missed[sizes <= largest].sum() <= _MATTERS:
            break
        codes = await _units(store, largest)
        if (count := int(codes.max()) + 1) >= min(10, store.n_clusters / 2):
            joined = int(sizes[sizes <= largest].max())
            break
    else:
        raise InputError(
            f"The rows of a small stratum depend on each other, and the strata link the {store.n_clusters:,} "
            f"clusters into only {count}. Use clusters that hold whole strata, or leave out clusters."
        )
    if joined and count != store.n_clusters:
        what = "Clusters that share one were joined" if store.n_clusters else "Each is taken as a cluster"
        text = f"The rows of a stratum of up to {joined} depend on each other. {what}."
        notes.append(Note(Rank.READING, text))
        store = store.rewritten(partial(_with_clusters, codes, count), count)
    if missed[sizes > joined].sum() > _WORRIES:
        text = (
            "The strata are small, so their rows depend on each other, but taking them as clusters would "
            "leave too few. The intervals can be somewhat too narrow."
        )
        notes.append(Note(Rank.STRAINED, text))
    return store, tuple(notes)
