"""Step 2 in one pass, for many independent rows: residuals, their variances, the noise and its score.

The variances depend a little on the dispersion, which that very pass finds. So it starts from the pilot's
last estimate, and is repeated if that was too far off.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

from scorethin import _core
from scorethin._base.streams import Stream, normals_each
from scorethin._base.types import Floats, Integers
from scorethin._data.columns import Data
from scorethin._data.part import Part
from scorethin._data.store import SharedTask
from scorethin._losses.scores import RowNoise

from .haste import hidden_share
from .noise import Noise, has_exploded, is_rounding_error, law_of_rows
from .noise_law import NoiseLaw
from .pilot import Pilot
from .plan import Plan


class _Request(NamedTuple):
    loss: _core.RowSum
    coef: Floats
    positions: Integers
    inverse: float  # Each entry of the diagonal that stands for the inverse Hessian.
    squares: Floats | None  # Each row's on the positions, if many fits share them.
    trust: float
    dispersion: float
    peak: float | None  # Of a 0/1 outcome's information.
    rows: Floats  # Standard normal draws, which the core exchanges for the variances.


class _Found(NamedTuple):
    cross: Floats
    variance: float
    pearson: float
    largest_leverage: float


@dataclass(frozen=True)
class _Draw(SharedTask[_Found]):
    """It leaves the rows' variances with the partition, as `NoiseLaw.rows` would."""

    law: NoiseLaw

    @classmethod
    def each(cls, jobs: list[tuple[Self, Part]]) -> list[_Found]:
        seeds, first = [task.law.seed for task, _ in jobs], jobs[0][1]
        draws = normals_each(seeds, Stream.ROW_NOISE, 0, len(first), first.design.threads)
        requests = [
            task._request(part, own, len(jobs) > 2) for (task, part), own in zip(jobs, draws, strict=True)
        ]
        found = _core.draw_noise(requests)
        for (task, part), variance in zip(jobs, draws, strict=True):
            part.remember(task.law, partial(RowNoise, variance))
        return [_Found(*own) for own in found]

    def _request(self, part: Part, draws: Floats, shares: bool) -> _Request:
        law, pilot = self.law, self.law.pilot
        assert pilot.inverse is not None
        return _Request(
            pilot.family.row_sum(part, pilot.coef),
            pilot.coef,
            pilot.positions,
            pilot.inverse[0],
            part.row_squares(pilot.positions) if shares else None,
            0.0 if law.kind == "model" else law.trust,
            law.dispersion,
            pilot.family.peak_information if law.binary else None,
            draws,
        )


def _has_single_rows(binary: bool, part: Part) -> bool:
    return part.rows.frequency is None and not (binary and part.rows.trials is not None)


def _hand_over(old: NoiseLaw, new: NoiseLaw | None, part: Part) -> None:
    if new is not None:
        part.remember(new, partial(old.rows, part))
    part.forget(old)


async def noise_at_once(data: Data, pilot: Pilot, plan: Plan) -> Noise | None:
    """None where the steps must be taken one by one."""
    fit, (store, summary, _) = pilot.fit, data
    family, kind = fit.family, "blend" if plan.variance == "auto" else plan.variance
    if not (family.canonical and fit.has_even_diagonal and kind in ("model", "blend")) or store.n_clusters:
        return None
    if not await store.if_cheap(partial(store.total, partial(_has_single_rows, family.is_binary(summary)))):
        return None
    estimated, spare = family.has_dispersion(summary), summary.n_free * (1 - fit.mean_leverage)
    guess = summary.weight / summary.n_rows
    if estimated:
        if (mean := 2 * pilot.point.value if family.quadratic else pilot.point.pearson) is None:
            return None
        guess = max(mean, 0.0) * summary.weight / spare
    first = law = law_of_rows(data, fit, kind, plan.seed, guess, shrunk=True)
    found = await store.total(_Draw(first))
    if estimated:
        law = replace(first, dispersion=found.pearson / spare)
        if has_exploded(family, law.dispersion) or is_rounding_error(data, family, law.dispersion):
            await store.total(partial(_hand_over, first, None))
            return None
        # In a blend, the model's variance has the leverage for its share. This bounds the noise's error.
        share = math.sqrt(found.largest_leverage) if kind == "blend" else 1.0
        close = share * abs(guess / law.dispersion - 1) / 2 <= hidden_share(
            data, family, pilot.point, pilot.error
        )
        await store.total(partial(_hand_over, first, law if close else None))
        found = found if close else await store.total(_Draw(law))
    return Noise(law, found.cross / summary.weight, found.variance)
