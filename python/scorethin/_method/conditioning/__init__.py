"""Inference from the raw fit, given that the noisy lasso chose its columns and their signs."""

from scorethin._inference.conditional import conditional
from scorethin._inference.selective_mle import selective_mle

from .event import selection_event
from .validity import check_conditioning
from .variances import conditioning_sandwich, raw_and_added

__all__ = [
    "check_conditioning",
    "conditional",
    "conditioning_sandwich",
    "raw_and_added",
    "selection_event",
    "selective_mle",
]
