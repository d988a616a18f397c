"""The losses that can be fitted, and what the method must know of each."""

from typing import Any

from scorethin._base.checks import choice
from scorethin._base.errors import InputError

from .base import Family, RowFit
from .cox import Cox
from .custom import Custom, Loss
from .glm import Binomial, Gamma, Gaussian, Huber, NegativeBinomial, Poisson, Probit

__all__ = [
    "BUILT_IN",
    "Cox",
    "Custom",
    "Family",
    "Gaussian",
    "Huber",
    "Loss",
    "NegativeBinomial",
    "Poisson",
    "RowFit",
    "read_family",
]

BUILT_IN: dict[str, type[Family]] = {
    family.name: family
    for family in (Gaussian, Binomial, Poisson, NegativeBinomial, Gamma, Probit, Huber, Cox)
}


def read_family(family: Any, shape: float | None = None) -> Family:
    if isinstance(family, str):
        chosen = BUILT_IN[choice("family", family, list(BUILT_IN), also="a loss object, or ")]()
    else:
        chosen = Custom.wrap(family)
    if shape is None:
        return chosen
    if not isinstance(chosen, NegativeBinomial):
        raise InputError(f'shape belongs to family="negative_binomial", not {chosen.name!r}.')
    return NegativeBinomial(parameter=shape)
