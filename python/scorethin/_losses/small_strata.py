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
_MISSED = 0.05  # The share of the variance beyond which it matters.


def _strata(part: Part) -> Integers:
    assert part.rows.strata is not None
    return pd.factorize(part.rows.strata)[0].astype(np.int64)


def _counts(part: Part) -> list[Floats]:
    strata = _strata(part)
    return [np.array([np.bincount(strata), np.bincount(strata, part.rows.event)], dtype=np.float64)]


def _largest_small(sizes: Floats, events: Floats) -> int:
    """The size up to which strata become clusters, or 0 if none need to."""
    count = np.bincount(sizes[sizes <= _NEVER_SMALL].astype(np.int64), minlength=_NEVER_SMALL + 1)
    units = sizes.sum() - np.cumsum(count * (np.arange(len(count)) - 1))
    largest = max(int(np.count_nonzero(units >= _ENOUGH_CLUSTERS)) - 1, _ALWAYS_SMALL)
    # The sum over a stratum's events of one over those at risk, if no censoring came first.
    missed = np.log((sizes + 0.5) / (sizes - events + 0.5))
    informative = sizes > 1
    return (
        largest if missed[informative & (sizes <= largest)].sum() > _MISSED * events[informative].sum() else 0
    )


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


async def clustered_by_small_strata(store: Store) -> tuple[Store, Notes]:
    sizes, events = np.hstack(await store.total(_counts, operator.add))
    if not (largest := _largest_small(sizes, events)):
        return store, ()
    leaders, clusters = np.hstack(await store.total(partial(_links, largest), operator.add))
    codes, distinct = pd.factorize(_joined(leaders, clusters) if store.n_clusters else leaders)
    if (count := len(distinct)) == store.n_clusters:
        return store, ()
    if store.n_clusters and count < min(10, store.n_clusters / 2):
        raise InputError(
            f"The rows of a small stratum depend on each other, and the strata link the {store.n_clusters:,} "
            f"clusters into only {count}. Use clusters that hold whole strata, or leave out clusters."
        )
    what = "Clusters that share one were joined" if store.n_clusters else "Each is taken as a cluster"
    text = (
        f"The rows of a stratum of up to {int(sizes[sizes <= largest].max())} depend on each other. {what}."
    )
    change = partial(_with_clusters, codes.astype(np.int64), count)
    return store.rewritten(change, count), (Note(Rank.READING, text),)
