"""Inference from the raw fit, given that the noisy lasso chose its columns and their signs."""

from .event import selection_event
from .exact import Conditional, conditional
from .mle import selective_mle
from .validity import check_conditioning
from .variances import conditioning_sandwich, raw_and_added

__all__ = [
    "Conditional",
    "check_conditioning",
    "conditional",
    "conditioning_sandwich",
    "raw_and_added",
    "selection_event",
    "selective_mle",
]
