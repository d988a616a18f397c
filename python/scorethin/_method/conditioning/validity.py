"""What cannot be conditioned on."""

from scorethin._base.errors import InputError
from scorethin._data.store import Part
from scorethin._method.problem import Problem


def _has_noise(part: Part) -> bool:
    return all(vector is None or vector.any() for vector in (part.rows.noise, part.rows.variance))


def check_conditioning(problem: Problem) -> None:
    """Refuse a selection that is not one lasso at a fixed lam, on outcomes with noise."""
    options = problem.options
    asked = f"inference={options.inference!r}"
    if options.cross_validates:
        raise InputError(
            f"{asked} is not valid after lam={options.lam!r}: it allows for the choice of columns at a fixed "
            'lam, but not for choosing lam from the outcomes. Use lam="plugin" or a number fixed in advance, '
            'or inference="thinning".'
        )
    if options.groups is not None:
        raise InputError(
            f"{asked} is not valid with groups: it needs a selection that is a set of linear inequalities, "
            'and the group lasso\'s is not. Use inference="thinning", or leave out groups.'
        )
    if options.noise_given and not problem.data.total(_has_noise):
        raise InputError(
            f"{asked} needs noise in the selection, but the noise given is zero. Leave out noise."
        )
    if options.noise_given:
        problem.notes.append(
            "The intervals hold only if the noise given was drawn with the variance that this fit assumes."
        )
