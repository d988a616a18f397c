"""Sections of speed.py: the options that analysts use every day."""

import sys
from functools import partial

import numpy as np
from contenders import RELEASE, Peers, Table, each, in_release, in_turns, seconds, show
from workloads import as_frame, design, layouts, outcome, penalty, with_factors

import scorethin as st

SHAPE = (200_000, 50)


def options(peers: Peers) -> Table:
    """Cross-validation, Cox's loss and factors, at 200,000 x 50."""
    yield ["case", "ours, C / F", "against", "its time", "times faster"]
    x = design(*SHAPE)
    forms = layouts(x)

    def row(case: str, ours: list[float], rival: str, theirs: list[float]) -> list[str]:
        return [case, each(ours, show), rival, each(theirs, show), each(np.divide(theirs, ours))]

    y = outcome(x, "binomial")
    ours = [seconds(partial(st.fit, own, y, family="binomial", lam="cv", seed=1)) for own in forms.values()]
    setup = "x = design{}; y = outcome(x, 'binomial'); x = layouts(x)[{!r}]"
    call = "st.fit(x, y, family='binomial', lam='cv', seed=1)"
    yield row(
        'binomial, lam="cv"', ours, RELEASE, [in_release(setup.format(SHAPE, order), call) for order in forms]
    )

    y = outcome(x, "cox")
    fits = [partial(st.fit, own, y, family="cox", seed=1) for own in forms.values()]
    ours, theirs = in_turns(fits, lambda: peers.race(x, y, "cox", [penalty(x, y)])["adelie"])
    yield row("Cox", ours, "adelie's lasso", [theirs])

    codes, events = with_factors(x, (500, 40))
    fits = [partial(st.fit_formula, "y ~ .", as_frame(x, codes).assign(y=events), family="binomial", seed=1)]
    ours, theirs = in_turns(fits, lambda: peers.ask(x, events, task="factors", levels=[500, 40]))
    yield row("binomial, with factors of 500 and 40 levels", ours, "glum, unpenalised", [theirs])


def many(_: Peers) -> Table:
    """200 outcomes at 100,000 x 100, against a loop over the first release's `fit`."""
    yield ["family", "fit_many, C / F", f"loop over {RELEASE}", "times faster", "largest difference from fit"]
    forms = layouts(design(100_000, 100))
    for family in ("gaussian", "binomial"):
        outcomes = np.array([outcome(forms["C"], family, seed) for seed in range(200)]).T
        together = partial(st.fit_many, Y=outcomes, family=family, seed=1, progress=False)
        ours = np.array([seconds(partial(together, x)) for x in forms.values()])
        setup = f"x = design(100_000, 100); ys = [outcome(x, {family!r}, seed) for seed in range(200)]"
        loop = f"[st.fit(x, y, family={family!r}, seed=k) for k, y in enumerate(ys)]"
        theirs = np.array([in_release(f"{setup}; x = layouts(x)[{order!r}]", loop) for order in forms])
        pairs = list(zip(outcomes.T, together(forms["F"]), strict=True))[::4]
        gap = max(_gap(result, st.fit(forms["F"], y, family=family, seed=result.seed)) for y, result in pairs)
        if not gap <= 0.01:
            sys.exit(f"fit_many and fit differ by {gap:.1e} standard errors.")
        yield [
            family,
            each(ours, show),
            each(theirs, show),
            each(theirs / ours),
            f"{gap:.0e} standard errors",
        ]


def _gap(first: st.Result, second: st.Result) -> float:
    if first.selected != second.selected:
        sys.exit("fit_many and fit selected different columns.")
    return float(((first.coef - second.coef) / second.table()["std_error"]).abs().max())
