"""Notes on data that strain the method's approximations."""

import numpy as np

from .noise import NoiseLaw
from .problem import Problem
from .refit import Refit

_FEW_CLUSTERS = 30
_FEW_ROWS_PER_COLUMN = 5
_FEW_EXPECTED_EVENTS = 5.0
_STRONG_SHRINKAGE = 0.25  # On the scale of the predictor, for a column's typical change.


def note_clusters(problem: Problem) -> None:
    if 0 < (clusters := problem.data.n_clusters) < _FEW_CLUSTERS:
        problem.notes.append(
            f"There are few clusters ({clusters}), so the standard errors are themselves uncertain."
        )


def note_few_rows(problem: Problem, law: NoiseLaw) -> None:
    """The pilot's residuals mix the rows' errors, so the noise evens out their variances."""
    rows, columns = problem.summary.n_rows, len(law.pilot.positions) - problem.columns.intercept
    if law.binary or law.kind == "known" or problem.options.noise_given or problem.family.name == "cox":
        return
    # A lasso pilot, which has no inverse, has left a note of its own.
    if law.pilot.inverse is not None and rows <= _FEW_ROWS_PER_COLUMN * columns:
        problem.notes.append(
            f"{rows:,} rows are few for {columns:,} columns. If the outcome's variance differs much between "
            "rows, the intervals can be too narrow."
        )


def note_sparse_data(problem: Problem, fit: Refit) -> None:
    """Say where stabilising matters, rather than merely being on."""
    if not problem.guards_separation:
        return
    summary, columns, allowed = problem.summary, problem.columns, problem.penalty.allowed
    events = summary.n_events or summary.n_trials * float(summary.mean[0])
    if problem.family.name in ("binomial", "probit"):
        events = min(events, summary.n_trials - events)
    findings = []
    if problem.family.can_separate and events < max(2 * len(allowed), 2 * _FEW_EXPECTED_EVENTS):
        findings.append(f"few events ({events:.0f} of the rarer outcome for {len(allowed)} coefficients)")
    share = columns.rarer_share[allowed]
    if problem.family.can_separate and len(
        rare := allowed[(share <= 0.1) & (share * events < _FEW_EXPECTED_EVENTS)]
    ):
        findings.append(f"rare 0/1 columns ({columns.list_at(rare)})")
    strong = np.abs(fit.shrinkage) * columns.span[fit.positions] > _STRONG_SHRINKAGE
    if len(held := fit.positions[strong & (fit.positions > 0)]):
        findings.append(f"separation or near separation ({columns.list_at(held)})")
    if findings:
        problem.notes.append(
            f"The data show {' and '.join(findings)}. The plain fit may have no finite solution; "
            "this one is stabilised, so its estimates are finite and drawn towards zero."
        )
