"""Rows that stand in a table without being observations: totals, averages and their like.

A row is one if its numbers are a statistic of other rows, which a real row would hardly be by chance.
A label only lowers the bar: a firm may be called Total, and a grade Average.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from scorethin._base.errors import InputError

from .cells import is_number
from .digest import Digest
from .options import ReadOptions

_TOTALS = (
    "(?:grand |sub-? ?|sous-)?tota(?:l|ls|le|al|lt|ux)|sum|summe|somme|suma|soma|summa|(?:ins)?gesamt"
    "(?:ergebnis|summe)?|zwischensumme|total g[eé]n[eé]ral|razem|итого|всего|合計|合计|总计|小计"
)
_AVERAGES = "averages?|avg|means?|median[ae]?|mittelwert|durchschnitt|moyenne|promedio|m[eé]dia|среднее|平均"
_OTHERS = (
    r"all|overall|count|n|min|max|minimum|maximum|range|s\.?[de]\.?m?|std|std?\.? ?(?:dev|err)\w{0,6}|"
    "standard (?:deviation|error)|var|variance|q[13]|[257][05]%"
)
_LABEL = (
    rf"^(?:{_OTHERS})(?:[:.]| ?\(.*\))?$|^(?:{_TOTALS}|{_AVERAGES})(?:[ :.(_].{{0,40}})?$"
    rf"|^.{{0,40}}[ (_](?:{_TOTALS}|{_AVERAGES})[:)]?$"
)
_PLAIN_LABEL = re.compile(rf"(?:{_TOTALS}|{_AVERAGES}):?", re.IGNORECASE)
_OF_ALL_VALUES: dict[str, Callable[[Any], Any]] = {
    "median": np.median,
    "standard deviation": lambda x: x.std(ddof=1),
    "population's standard deviation": np.std,
    "standard error": lambda x: x.std(ddof=1) / len(x) ** 0.5,
    "variance": lambda x: x.var(ddof=1),
    "minimum": np.min,
    "maximum": np.max,
    "range": np.ptp,
    "lower quartile": lambda x: np.quantile(x, 0.25),
    "upper quartile": lambda x: np.quantile(x, 0.75),
}
# The statistics that a row may hold, and the share of its numbers that must be one of them.
_BARE = [(("sum",), 0.5), (("sum", "mean"), 1.0), (("median",), 1.0), (("standard deviation",), 1.0)]
_LABELLED = [(("sum", "mean"), 0.5), (("count",), 0.5), *(((name,), 0.5) for name in _OF_ALL_VALUES)]
_BAR_AT_EDGE, _BAR_ELSEWHERE = 1e-4, 1e-5  # The chance below which a row without a label is refused.
_EDGE_ROWS = 6
_FEW_ROWS = 8  # Among fewer, any row may be the middle one.
_MOST_JUDGED = 100

Rows = NDArray[np.intp]


def _last_digit(values: list[float]) -> float:
    """The unit to which the values were rounded."""
    return next((10.0**-d for d in range(13) if all(round(value, d) == value for value in values)), 0)


class _Search:
    def __init__(self, digest: Digest) -> None:
        self.lines, sums, counts, self.others = digest.entries()
        values = np.where((counts > 0) & (self.lines > 0), sums, np.nan)
        blank = [column.is_null().to_numpy(zero_copy_only=False) for column in self.others]
        self.blank = np.array([*(counts == 0), *blank])
        # A counter or a constant says nothing.
        steps = np.diff(values[:, : np.argmax(np.r_[self.lines, 0] == 0)])
        used = ~np.isclose(steps, steps[:, :1], atol=0).all(axis=1) | (steps.shape[1] < 3)
        self.names = [name for name, use in zip(digest.names, used, strict=True) if use]
        self.values, self.sums, self.counts = values[used], sums[used], counts[used]
        self.units = [_last_digit(column[np.isfinite(column)][:50].tolist()) for column in self.values]
        self.labels: dict[int, tuple[str, Any]] = {}
        for column in self.others:
            if pa.types.is_large_string(column.type):
                distinct = column.unique()
                labels = distinct.filter(pc.match_substring_regex(distinct, _LABEL, ignore_case=True))
                rows = np.flatnonzero(pc.is_in(column, labels).to_numpy(False) & (self.lines > 0))
                for row, label in zip(rows.tolist(), column.take(rows).to_pylist(), strict=True):
                    if row not in self.labels or _PLAIN_LABEL.fullmatch(label):
                        self.labels[row] = label, column
        self.is_data = np.ones(len(self.lines), bool)
        self.found: dict[int, str] = {}

    def statistic(self, name: str, column: int, scope: Rows) -> tuple[float, float]:
        """Its value, and how far the rounding of the rows may have moved it."""
        n, unit = self.counts[column, scope].sum(), self.units[column]
        if n < 2:
            return np.nan, 0
        if name in _OF_ALL_VALUES:
            values = self.values[column, scope]
            values = values[np.isfinite(values)]
            return (_OF_ALL_VALUES[name](values) if len(values) == n else np.nan), 0
        total, slack = self.sums[column, scope].sum(), unit * n**0.5 * (unit < 1)
        return {"sum": (total or np.nan, slack), "mean": (total / n, slack / n), "count": (n, 0)}[name]

    def chance(self, row: int, column: int, tolerance: float) -> float:
        """That a real row has a value this near to this row's."""
        others = np.delete(self.values[column], [row, *self.found])
        others, value = others[np.isfinite(others)], self.values[column, row]
        if len(others) < 2:
            return 1
        distances = abs(others - value)
        k = min(3, len(others))  # The density there, from the nearest rows.
        density = tolerance * k / len(others) / max(np.partition(distances, k - 1)[k - 1], tolerance)
        return float(max(density, np.mean(distances <= tolerance)))

    def judge(self, row: int, scope: Rows, bar: float, tests: Sequence[tuple[Sequence[str], float]]) -> bool:
        scope = scope[self.is_data[scope] & (scope != row)]
        values, is_bare = self.values[:, row], row not in self.labels
        filled = np.flatnonzero(np.isfinite(values)).tolist()
        if not len(filled) or not self.is_data[row] or self.counts[filled[0], scope].sum() < 2 + is_bare:
            return False
        for names, share in tests[:1] if is_bare and len(scope) < _FEW_ROWS else tests:
            matches: list[tuple[int, str, float]] = []
            for tried, column in enumerate(filled):
                if tried - len(matches) > (1 - share) * len(filled):
                    break
                for name in names:
                    statistic, slack = self.statistic(name, column, scope)
                    tolerance = 0.501 * _last_digit([float(values[column])]) + 1e-7 * abs(statistic)
                    tolerance += slack if share == 1 or not is_bare else 0
                    if abs(values[column] - statistic) <= tolerance:
                        matches.append((column, name, tolerance))
                        break
            if len(matches) < share * len(filled):
                continue
            has_twin = (self.values[filled][:, scope] == values[filled, None]).all(axis=0).any()
            chances = [self.chance(row, column, tolerance) for column, _, tolerance in matches]
            oddity = min((1 + np.delete(b, row).sum()) / len(b) if b[row] else 1 for b in self.blank)
            # Columns go together, so further matches add little, and any of them could have been the ones.
            chance = np.prod(sorted(chances)[:3]) * oddity * math.comb(len(filled), len(matches))
            if not has_twin and chance < bar:
                column, name, _ = matches[int(np.argmin(chances))]
                self.mark(row, f"its {self.names[column]!r} ({values[column]:g}) is the {name} of other rows")
                return True
        return False

    def mark(self, row: int, reason: str) -> None:
        self.found[row], self.is_data[row] = reason, False

    def by_label(self, cuts: list[int]) -> None:
        groups, every = defaultdict(list), np.arange(len(self.lines))
        for row in sorted(self.labels):
            groups[self.labels[row][0]].append(row)
        unlabelled, marks = (
            np.delete(every, list(self.labels)),
            np.array(sorted([-1, *self.labels, len(every)])),
        )

        def judged(row: int, n_alike: int) -> bool:
            before, after = marks[marks < row].max(), marks[marks > row].min()
            start = max([before + 1, *(cut for cut in cuts if cut <= row)])
            scopes = [unlabelled, every, every[start:row], every[row + 1 : after]]
            if n_alike > _EDGE_ROWS:  # Such a label is a level, unless it marks the end of each group.
                return any(self.judge(row, scope, 1e-5, _LABELLED[:1]) for scope in scopes[2:])
            bar = (0.01 if self.at_edge(row) else 0.001) / n_alike
            return any(self.judge(row, scope, bar, _LABELLED) for scope in scopes)

        alike = sorted(groups.values(), key=lambda rows: -rows[-1])
        for rows in alike[:_MOST_JUDGED]:
            if sum(judged(row, len(rows)) for row in sorted({*rows[:2], *rows[-2:]})):
                for row in rows[:_MOST_JUDGED]:
                    judged(row, len(rows))
        for row, *more in alike:
            if not more and self.is_data[row] and self.is_out_of_place(row):
                self.mark(row, "it is labelled so, and is unlike the other rows")

    def at_edge(self, row: int) -> bool:
        return all(r in self.labels for r in range(row)) or all(
            r in self.labels or r in self.found for r in range(row, len(self.lines))
        )

    def is_out_of_place(self, row: int) -> bool:
        """For statistics that cannot be checked, such as a weighted mean or the total of a longer table."""
        label, column = self.labels[row]
        if not self.at_edge(row):
            return False
        if {row - 1, row + 1} & self.found.keys():
            return True
        rest = np.delete(np.arange(len(self.lines)), list(self.labels))
        if not (_PLAIN_LABEL.fullmatch(label) and len(rest)):
            return False
        sizes = abs(self.values[:, row])
        huge = np.sum(2 * sizes > abs(self.sums[:, rest]).sum(axis=1)) * (len(rest) > 10)
        return bool(
            2 * huge >= np.isfinite(sizes).sum()
            or (self.blank[:, row] & ~self.blank[:, rest].any(axis=1)).any()
            or all(is_number(cell or "0") for cell in column.take(rest[:50]).to_pylist())
        )

    def nearest(self, rows: Rows, sums: Any, counts: Any) -> Iterator[int]:
        """The places among `rows` of those nearest to these sums, and to their means."""
        values = self.values[:, rows]
        spread = np.nan_to_num(abs(values - np.roll(values, 1, axis=1))).mean(axis=1, keepdims=True)
        for target, scale in ((sums, abs(sums)), (sums / counts, spread)):
            gaps = np.minimum(abs(values - target) / scale, 1)
            distance = np.nansum(gaps, axis=0) / np.isfinite(gaps).sum(axis=0)
            distance[counts.max(axis=0) < 3] = np.nan
            yield from np.argsort(distance)[:2].tolist()

    def by_numbers(self, cuts: list[int]) -> None:
        every = np.arange(len(self.lines))
        for row in every[-_EDGE_ROWS:].tolist():
            self.judge(row, every[:row], _BAR_AT_EDGE, _BARE)
        for row in every[:2].tolist():
            self.judge(row, every[row:], _BAR_AT_EDGE, _BARE)
        bar, rows = _BAR_ELSEWHERE / len(every), np.flatnonzero(self.is_data)
        others = [
            part[:, rows].sum(axis=1, keepdims=True) - part[:, rows] for part in (self.sums, self.counts)
        ]
        for place in self.nearest(rows, *others):
            self.judge(int(rows[place]), every, bar, _BARE[:2])
        # A subtotal sums the rows since the last one, or up to the next.
        for step in (1, -1):
            starts = [every[::step][0], *(cut - (step < 0) for cut in cuts[-_MOST_JUDGED:])]
            for start in starts:
                rows = every[start::step] if start >= 0 else every[:0]
                rows = rows[self.is_data[rows]]
                before = [part[:, rows].cumsum(axis=1) - part[:, rows] for part in (self.sums, self.counts)]
                for place in sorted(self.nearest(rows, *before)) if len(rows) else ():
                    if self.judge(int(rows[place]), rows[:place], bar, _BARE[:2]):
                        starts += [rows[place] + step] * (len(starts) < 2 * _MOST_JUDGED)
                        break


def check_summaries(digest: Digest, place: str, options: ReadOptions, notes: list[str]) -> None:
    with np.errstate(all="ignore"):
        search = _Search(digest)
        if not (options.keep_summaries or options.skip_footer == 0):
            cuts = np.searchsorted(np.maximum.accumulate(search.lines), options.skip_rows or ()).tolist()
            search.by_label(cuts)
            if search.names:
                search.by_numbers(cuts)
    if not search.found:
        counts = Counter(label for label, _ in search.labels.values())
        for label, count in counts.items():
            if re.fullmatch(f"(?i)(?:{_TOTALS}):?", label) or (count == 1 and _PLAIN_LABEL.fullmatch(label)):
                notes.append(
                    f"Kept the rows labelled {label!r}, which count as observations (see --skip-rows)."
                )
        return
    rows = sorted(search.found)
    lines = search.lines[rows].tolist()
    named = [
        f"{place} {line}" + (f" ({search.labels[row][0]!r})" if row in search.labels else "")
        for row, line in zip(rows[:8], lines, strict=False)
    ]
    remedy = "--skip-rows " + " ".join(map(str, sorted({*lines, *(options.skip_rows or ())})))
    if rows[0] == len(search.lines) - len(rows) and not options.skip_rows:
        remedy = f"--skip-footer {len(rows) + (options.skip_footer or 0)}"
    raise InputError(
        f"The table holds totals or other summaries, which are no observations: {', '.join(named)}"
        f"{' and more' * (len(rows) > len(named))}. In {place} {lines[0]}, {search.found[rows[0]]}. "
        f"Pass {remedy} to drop them, or --keep-summaries if they are data."
    )
