"""The algebra of terms. Each step counts its terms first, so that a huge formula is refused quickly."""

import itertools
import math
from collections.abc import Iterable

from .limits import check_columns, check_order

Term = tuple[int, ...]  # Positions in a list of variables; the intercept is ().
Terms = dict[frozenset[int], Term]


def collect(terms: Iterable[Term]) -> Terms:
    collected: Terms = {}
    for term in terms:
        check_order(len(term))
        collected.setdefault(frozenset(term), term)
    check_columns(len(collected))
    return collected


def interact(left: Terms, right: Terms) -> Terms:
    check_columns(len(left) * len(right) // (2 if left.keys() & right.keys() else 1))
    return collect(tuple(dict.fromkeys(a + b)) for a in left.values() for b in right.values())


def power(base: Terms, exponent: int) -> Terms:
    orders = range(1, min(exponent, len(base)) + 1)
    if all(len(term) == 1 for term in base):
        for count in itertools.accumulate(math.comb(len(base), order) for order in orders):
            check_columns(count)
        check_order(len(orders))
        singles = [term[0] for term in base.values()]
        return collect(term for order in orders for term in itertools.combinations(singles, order))
    terms = base
    for _ in orders[1:]:
        terms = interact(terms, base)
    return terms
