"""Intervals for coefficients of the model with all columns, each given only that its column was selected.

After Liu, Markovic and Tibshirani (2018), with noise added. Hold fixed all that is uncorrelated with an
estimate. The lasso's score can then move along one line only, and leaves the column out in some gaps of it.
"""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from scorethin._base.errors import InputError
from scorethin._base.types import Floats, Integers

from .conditional import pivot_intervals
from .line import Lasso, Line
from .pivot import GapPivot
from .wald import Intervals, Wald

_MARGIN = 8.0  # Standard deviations, beyond which a gap has no weight.
_LEAST_SPREAD = 1e-9
_TINY = 1e-300


class ScoreNoise(NamedTuple):
    """What was added to the lasso's score."""

    drawn: Floats
    cov: Floats


@dataclass(frozen=True)
class FullModel:
    ordinary: Wald  # The reported terms, as if they had not been selected.
    places: Integers  # Of their columns in the lasso.
    lasso: Lasso
    moves: Floats  # Each term's covariance with the lasso's score.
    noise_precision: Floats | None  # Along those moves. None without noise.
    weighted_noise: Floats  # The noise along them, times that precision.
    _gaps: dict[bytes, Floats] = field(default_factory=dict, init=False)

    kind: ClassVar[str] = "full"

    @cached_property
    def estimate(self) -> Floats:
        """Median-unbiased."""
        count = len(self.places)
        pivot, unit = self.pivot(np.eye(count), self.ordinary.estimate)
        return self.ordinary.estimate + unit * pivot.means_at(np.zeros(count))

    @property
    def cov(self) -> Floats:
        raise InputError(
            'With target="full" each estimate is conditioned on its own column\'s selection, so no '
            'covariance matrix describes them. Use contrast for a weighted sum, or target="selected".'
        )

    @cached_property
    def _line(self) -> Line:
        return Line(self.lasso)

    def _at_stake(self, contrast: Floats) -> Integers:
        """The columns of a contrast that the lasso could have left out."""
        return np.asarray(self.places[(contrast != 0) & (self.lasso.limit[self.places] > 0)])

    def pivot(self, contrasts: Floats, origin: Floats) -> tuple[GapPivot, Floats]:
        """Each contrast's pivot, given that all its columns were selected, and its unit, the standard error.

        The noise is held fixed too, but for its part along the line. So it may have any covariance.
        """
        unit = np.sqrt(np.maximum(((contrasts @ self.ordinary.cov) * contrasts).sum(axis=1), _TINY))
        steps, noise, spread = contrasts / unit[:, None], np.zeros(len(unit)), np.zeros(len(unit))
        if self.noise_precision is not None:
            variance = 1 / np.maximum(((steps @ self.noise_precision) * steps).sum(axis=1), _TINY)
            noise, spread = variance * (steps @ self.weighted_noise), np.sqrt(variance)
        gaps = []
        for step, seen, null, sd in zip(steps, noise, -origin / unit, np.hypot(1.0, spread), strict=True):
            # Single precision, so that a term is recognised in any unit.
            key = np.append(step / np.abs(step).max(), null).astype(np.float32).tobytes()
            if key not in self._gaps:
                wanted = self._at_stake(step)
                self._gaps[key] = self._line.gaps(step @ self.moves, wanted, null - seen, _MARGIN * sd)
            gaps.append(seen + self._gaps[key])
        return GapPivot.outside(gaps, np.maximum(spread, _LEAST_SPREAD)), unit

    def contrast_df(self, contrasts: Floats) -> Floats:
        return self.ordinary.contrast_df(contrasts)

    def intervals(self, contrasts: Floats, shift: Floats, level: float) -> Intervals:
        origin = contrasts @ self.ordinary.estimate + shift
        return pivot_intervals(*self.pivot(contrasts, origin), origin, self.contrast_df(contrasts), level)

    def joint_test(self, contrasts: Floats, shift: Floats) -> tuple[float, float]:
        if not any(len(self._at_stake(contrast)) for contrast in contrasts):
            return self.ordinary.joint_test(contrasts, shift)
        if len(contrasts) > 1:
            raise InputError(
                'With target="full" each estimate is conditioned on its own column\'s selection, so several '
                'cannot be tested together. Test one at a time, keep these columns, or use target="selected".'
            )
        found = self.intervals(contrasts, shift, 0.5)
        return float(found.statistic[0] ** 2), float(found.p_value[0])

    def level_for_all(self, contrasts: Floats, level: float) -> float:
        """Bonferroni's over all columns, since the number that were selected is not conditioned on."""
        columns = len(self.lasso.coef) - (len(self.places) - len(contrasts))
        return 1 - (1 - level) / max(columns, 1)

    def state(self) -> dict[str, Any]:
        state = {each.name: getattr(self, each.name) for each in fields(self) if each.init}
        return state | {"ordinary": self.ordinary.state(), "lasso": tuple(self.lasso)}

    @classmethod
    def restored(cls, ordinary: dict[str, Any], lasso: tuple[Floats, ...], **rest: Any) -> Self:
        return cls(ordinary=Wald(**ordinary), lasso=Lasso(*lasso), **rest)


def full_model(
    full: Wald, hessian: Floats, lasso: Lasso, noise: ScoreNoise | None, terms: Floats, places: Integers
) -> FullModel:
    """`full` is the fit of all columns, and `hessian` that of its loss, on the scale of the lasso's score.

    Each row of `terms` weights its coefficients, and is reported because the column in `places` is selected.
    """
    with_all = terms @ full.cov
    cov, moves = with_all @ terms.T, with_all @ hessian
    ordinary = Wald(terms @ full.estimate, (cov + cov.T) / 2, full.contrast_df(terms), full.clustering)
    if noise is None:
        return FullModel(ordinary, places, lasso, moves, None, np.zeros(len(terms)))
    # Where noise has no variance, as with fewer clusters than columns, its precision is all but infinite.
    weights = np.linalg.solve(noise.cov + np.diag(1e-12 * noise.cov.diagonal() + _TINY), moves.T)
    return FullModel(ordinary, places, lasso, moves, moves @ weights, noise.drawn @ weights)
