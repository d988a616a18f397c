"""Times other libraries, in their own environment. It answers requests from speed.py, one JSON line each.

Every library gets the better of its layouts, solvers and thread counts, and the loosest tolerance at
which it reaches the target objective. Conversions of layout and compilation are not timed.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import adelie
import numpy as np
import scipy.sparse
import skglm
import workloads
from glum import GeneralizedLinearRegressor
from sklearn import linear_model

SAME_OBJECTIVE = 1e-7
HOPELESS = 5  # Times the fastest peer's time, or ours if that is given.
TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-8, 1e-10)
Solver = Callable[[float], Any]  # From a tolerance to the intercept and coefficients at the last lam.
Candidates = Iterator[tuple[str, Solver]]


def estimate(model: Any, x: Any, y: np.ndarray) -> tuple[Any, Any]:
    model.fit(x, y)
    return model.intercept_, model.coef_


def with_adelie(
    x: Any, y: np.ndarray, family: str, lams: list[float], group: int, threads: int, tol: float
) -> Any:
    if family == "cox":
        loss = adelie.glm.cox(np.zeros(len(y)), y[:, 0].copy(), y[:, 1].copy())
    else:
        loss = getattr(adelie.glm, family)(y)
    wrap = adelie.matrix.sparse if scipy.sparse.issparse(x) else adelie.matrix.dense
    options = {"groups": np.arange(0, x.shape[1], group), "tol": tol / 100, "irls_tol": tol / 100}
    options |= {
        "n_threads": threads,
        "early_exit": False,
        "progress_bar": False,
        "intercept": family != "cox",
    }
    state = adelie.grpnet(wrap(x, n_threads=threads), loss, lmda_path=np.array(lams), **options)
    return state.intercepts[-1], state.betas[-1].toarray()


def with_glum(x: Any, y: np.ndarray, family: str, lams: list[float], tol: float) -> Any:
    alpha = {"alpha": lams, "alpha_search": True} if len(lams) > 1 else {"alpha": lams[0]}
    return estimate(
        GeneralizedLinearRegressor(family=family, l1_ratio=1, gradient_tol=tol / 10, **alpha), x, y
    )


def with_skglm(x: Any, y: np.ndarray, family: str, lams: list[float], tol: float) -> Any:
    datafit = {"gaussian": "Quadratic", "binomial": "Logistic", "poisson": "Poisson"}[family]
    solver = skglm.solvers.AndersonCD if family == "gaussian" else skglm.solvers.ProxNewton
    model = skglm.GeneralizedLinearEstimator(
        getattr(skglm.datafits, datafit)(), None, solver(tol=tol, fit_intercept=True, warm_start=True)
    )
    for lam in lams:
        model.penalty = skglm.penalties.L1(lam)
        solution = estimate(model, x, y)
    return solution


def with_sklearn_lasso(x: Any, y: np.ndarray, lams: list[float], tol: float) -> Any:
    if len(lams) == 1:
        return estimate(linear_model.Lasso(lams[0], tol=tol, max_iter=10**5), x, y)
    # The columns are centred already.
    return y.mean(), linear_model.lasso_path(x, y - y.mean(), alphas=lams, tol=tol, max_iter=10**5)[1][:, -1]


def lassos(layouts: dict[str, Any], y: np.ndarray, family: str, lams: list[float], group: int) -> Candidates:
    by_columns = layouts.get("F", layouts.get("CSC"))
    for threads in (2, 1):
        yield "adelie", partial(with_adelie, by_columns, y, family, lams, group, threads)
    if family == "cox" or group > 1:
        return
    yield "skglm", partial(with_skglm, by_columns, y, family, lams)
    if family == "gaussian":
        yield "scikit-learn", partial(with_sklearn_lasso, by_columns, y, lams)
    if (
        by_columns.shape[1] < by_columns.shape[0] and len(lams) == 1
    ):  # It forms the whole Hessian at each step.
        yield "glum", partial(with_glum, by_columns, y, family, lams)


def with_sklearn(x: Any, y: np.ndarray, family: str, solver: str, tol: float) -> Any:
    if family == "gaussian":
        solver = "cholesky" if solver == "newton-cholesky" else "lsqr"
        return estimate(linear_model.Ridge(1e-9, solver=solver, tol=tol), x, y)
    if family == "binomial":
        return estimate(linear_model.LogisticRegression(C=np.inf, solver=solver, tol=tol), x, y)
    return estimate(linear_model.PoissonRegressor(alpha=0, solver=solver, tol=tol), x, y)


def plain_fits(layouts: dict[str, Any], y: np.ndarray, family: str) -> Candidates:
    # On the sparse case, and glum on all large ones, a solver that forms whole Hessians is far behind.
    small = (shape := next(iter(layouts.values())).shape)[0] * shape[1] ** 2 <= 1e9
    # Ridge's Cholesky solver cannot fit an intercept to sparse data.
    hessians = "CSR" not in layouts or (small and family != "gaussian")
    for solver in ["lbfgs", "newton-cholesky"] if hessians else ["lbfgs"]:
        for x in layouts.values():
            yield "scikit-learn", partial(with_sklearn, x, y, family, solver)
    if small:
        yield "glum", partial(with_glum, layouts.get("F", layouts.get("CSC")), y, family, [0.0])


def race(
    candidates: Candidates, objective: Callable[[Any], float], target: float, ours: float
) -> dict[str, float | None]:
    """Each library's best time to the target: negative if it was given up on then, None if it failed."""
    best: dict[str, float | None] = {}
    behind: dict[str, float] = {}
    warmed_up = {"adelie", "glum", "scikit-learn"}  # skglm compiles on its first call.
    for name, solve in candidates:
        best.setdefault(name, None)
        for tolerance in TOLERANCES:
            start = time.perf_counter()
            try:
                gap = objective(solve(tolerance)) - target
            except (ArithmeticError, IndexError, RuntimeError, ValueError) as error:
                print(f"{name} failed: {error!r}", file=sys.stderr)
                break
            if gap < -SAME_OBJECTIVE:
                raise AssertionError(f"{name} found an objective {-gap:g} below scorethin's")
            taken = time.perf_counter() - start
            leader = min(filter(None, best.values()), default=np.inf)
            if gap <= SAME_OBJECTIVE:
                if taken < max(2 * leader, 0.5) or name not in warmed_up:
                    taken = workloads.seconds(partial(solve, tolerance), 0.3)
                best[name] = min(taken, best[name] or np.inf)
                break
            if name in warmed_up and taken > max(HOPELESS * min(leader, ours), 1.0):
                behind[name] = min(taken, behind.get(name, np.inf))
                break
            warmed_up.add(name)
        warmed_up.add(name)
    return {name: taken or (-behind[name] if name in behind else None) for name, taken in best.items()}


def noise_and_sandwich(x: Any, chosen: np.ndarray, y: np.ndarray, family: str) -> None:
    """The NumPy stages: variances from the pilot, noise, the selected columns and HC0."""

    def moments(eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if family == "gaussian":
            return eta, np.ones(len(eta))
        mean = np.exp(eta) if family == "poisson" else 1 / (1 + np.exp(-eta))
        return mean, mean if family == "poisson" else mean * (1 - mean)

    mean, variance = moments(x @ np.full(x.shape[1], 0.01))
    noise = np.sqrt(np.mean((y - mean) ** 2 / variance) * variance) * np.random.default_rng(0).normal(
        size=len(y)
    )
    selected = x[:, chosen].toarray() if scipy.sparse.issparse(x) else x[:, chosen]
    model = np.column_stack([np.ones(len(y)), selected])
    mean, variance = moments(model @ np.full(model.shape[1], 0.01))
    scaled, scores = model * np.sqrt(variance)[:, None], model * (y - noise - mean)[:, None]
    bread = np.linalg.inv(scaled.T @ scaled)
    bread @ (scores.T @ scores) @ bread


def answer(layouts: dict[str, Any], y: np.ndarray, request: dict[str, Any]) -> Any:
    family, chosen = request.get("family"), np.array(request.get("columns", []), dtype=int)
    if request["task"] == "numpy":
        return min(
            workloads.seconds(partial(noise_and_sandwich, x, chosen, y, family), 0.4)
            for x in layouts.values()
        )
    if request["task"] == "factors":  # At glum's default tolerance, with the factors as categories.
        data = workloads.as_frame(layouts["F"], workloads.with_factors(layouts["F"], request["levels"])[0])
        return workloads.seconds(
            partial(GeneralizedLinearRegressor(family="binomial", drop_first=True).fit, data, y)
        )
    if len(chosen):
        layouts = workloads.layouts(next(iter(layouts.values()))[:, chosen].copy())
    lams, group = request["lams"], request.get("group", 1)
    candidates = lassos(layouts, y, family, lams, group) if lams[-1] else plain_fits(layouts, y, family)
    candidates = (each for each in candidates if request.get("only") in (None, each[0]))
    objective = partial(workloads.objective, next(iter(layouts.values())), y, family, lams[-1], group=group)
    return race(candidates, objective, request["target"], request["ours"])


def main() -> None:
    warnings.simplefilter("ignore")
    folder, layouts, replies = Path(sys.argv[1]), {}, sys.stdout
    sys.stdout = sys.stderr  # Whatever a library prints must not pass for a reply.
    for request in map(json.loads, sys.stdin):
        reply = None
        if request["task"] == "load":
            layouts = workloads.layouts(workloads.load(folder))
        elif request["task"] != "start":
            reply = answer(layouts, np.load(folder / "y.npy"), request)
        time.sleep(0.3)  # Until the libraries' idle threads stop spinning.
        print(json.dumps(reply), file=replies, flush=True)


if __name__ == "__main__":
    main()
