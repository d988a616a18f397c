"""What a caller asks of the method, and the refusal of what cannot be valid."""

from dataclasses import dataclass

from scorethin._base.errors import InputError
from scorethin._losses import Family


@dataclass(frozen=True)
class Plan:
    """The options of `fit` of the same names. Only the function that runs the steps sees all of them."""

    lam: float | str
    gamma: float
    method: str
    inference: str
    variance: str  # "known" where variances were given.
    cov: str
    stabilize: bool | str
    cv_folds: int
    seed: int
    noise_given: bool

    @property
    def cross_validates(self) -> bool:
        return self.lam in ("cv", "cv_1se")


def resolve_method(method: str, family: Family) -> str:
    """Which of the paper's two algorithms runs."""
    if method == "outcome" and family.why_not_outcome:
        raise InputError(
            f'Noise cannot be added to this outcome: {family.why_not_outcome}. Use fit with method="score".'
        )
    if method != "auto":
        return method
    return "score" if family.why_not_outcome else "outcome"


def resolve_cov(cov: str, n_clusters: int, literal: bool) -> str:
    """Which sandwich is used."""
    if n_clusters == 1:
        raise InputError("All rows are in one cluster, so nothing shows how clusters vary. Check clusters.")
    if cov == "auto":
        return ("CR" if n_clusters else "HC") + ("0" if literal else "3")
    if n_clusters and cov.startswith("HC"):
        raise InputError(f"cov={cov!r} ignores the clusters. Use 'CR{cov[2]}', or leave out clusters.")
    if not n_clusters and cov.startswith("CR"):
        raise InputError(f"cov={cov!r} needs clusters. Pass them, or use 'HC{cov[2]}'.")
    return cov
