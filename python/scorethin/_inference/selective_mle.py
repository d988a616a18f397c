"""Approximate selective maximum likelihood (Panigrahi and Taylor).

The selection's probability is replaced by the density at the likeliest noise that would have led to it,
with a barrier in place of each constraint. One convex problem then gives estimates and information.
"""

from dataclasses import replace

import numpy as np

from scorethin._base.errors import ConvergenceError, RankDeficientError
from scorethin._base.types import Floats

from .event import Event
from .wald import Wald

_LEAST_ROOM = 1e-9  # In standard deviations of the noise: the search must start inside the constraints.
_MOST_STEPS = 500


def selective_mle(raw: Wald, added_cov: Floats, event: Event) -> Wald:
    # This estimate does not hold the noise, as thinning's does.
    raw = replace(raw, clustering=raw.clustering and raw.clustering._replace(drawn=0.0))
    if not len(event.links):
        return raw
    exact, whitener = _whitener(event.noise_cov), _whitener(added_cov)
    slopes = event.links @ exact.T @ exact @ np.linalg.inv(whitener)
    bounded = np.isfinite(event.room_above)
    slopes = np.vstack([slopes, -slopes[bounded]])
    sd = np.linalg.norm(slopes, axis=1)
    room = np.maximum(np.concatenate([event.room_below, event.room_above[bounded]]) / sd, _LEAST_ROOM)
    noise, curvature = _likeliest_noise(whitener @ event.noise, slopes / sd[:, None], room)
    lever, identity = raw.cov @ whitener.T, np.eye(len(noise))
    lost = lever @ (identity - np.linalg.inv(curvature)) @ lever.T
    return Wald(raw.estimate - lever @ noise, raw.cov + (lost + lost.T) / 2, raw.df, raw.clustering)


def _whitener(cov: Floats) -> Floats:
    sd = np.sqrt(np.maximum(cov.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(cov / np.outer(sd, sd))
    if values[0] <= 1e-12 * values[-1]:
        raise RankDeficientError(
            'inference="selective_mle" needs noise in every direction of the selected model, which '
            'residual noise from so few clusters or rows lacks. Use variance="auto".'
        )
    return np.asarray((vectors / np.sqrt(values)).T / sd)


def _likeliest_noise(noise: Floats, slopes: Floats, room: Floats) -> tuple[Floats, Floats]:
    """Minimise |noise|² / 2 + sum(log(1 + 1 / room)) by Newton's method. Also gives the Hessian."""

    def value(noise: Floats, room: Floats) -> float:
        return float(noise @ noise / 2 + np.log1p(1 / room).sum()) if room.min() > 0 else np.inf

    for _ in range(_MOST_STEPS):
        push = 1 / (room * (1 + room))
        gradient = noise - push @ slopes
        curvature = np.eye(len(noise)) + (slopes.T * (push**2 * (1 + 2 * room))) @ slopes
        step = -np.linalg.lstsq(curvature, gradient, rcond=1e-15)[0]
        decrement, current = -gradient @ step, value(noise, room)
        if decrement < 1e-20:
            return noise, curvature
        # The allowance lets the last steps pass, whose gain is below the value's rounding.
        while value(noise + step, room + slopes @ step) > current * (1 + 1e-13) + 1e-4 * (gradient @ step):
            step /= 2
        noise, room = noise + step, room + slopes @ step
    raise ConvergenceError('The selective likelihood did not converge. Use inference="conditional".')
