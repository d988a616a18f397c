"""The core's calls that serve many objectives at once, against each objective by itself."""

import numpy as np
import pytest

import scorethin as st
from scorethin import _core
from scorethin._data.objective import Callback, Callbacks, Query, SharedCallback
from scorethin._method.solver import Settings

ROWS, WIDTH = 700, 6
SETTINGS = Settings(1e-9, 1.0, 500, 100)
PENALTY = (np.r_[0.0, np.full(WIDTH, 0.02)], np.zeros(WIDTH + 1), np.zeros(WIDTH + 1))
START = _core.Point(np.zeros(WIDTH + 1))


def logistic(design, y):
    return _core.RowSum(design, ("binomial", 0.0, 0.0), (y, None, None), ROWS)


@pytest.fixture
def losses():
    """Four outcomes on one design."""
    rng = np.random.default_rng(1)
    X = rng.standard_normal((ROWS, WIDTH))
    design = _core.Design(X, 2)
    return [logistic(design, 1.0 * (X[:, k] > rng.logistic(size=ROWS))) for k in range(4)]


def minimize_each(objectives, count, penalty=PENALTY):
    return _core.minimize_each(objectives, *([each] * count for each in (penalty, None, START, SETTINGS)))


def test_objectives_of_any_kind_and_design_keep_their_places(losses):
    rng = np.random.default_rng(2)
    other = _core.Design(rng.standard_normal((ROWS, WIDTH)), 1)
    event = rng.random(ROWS) < 0.7
    cox = _core.CoxLoss(other, _core.RiskSets(rng.random(ROWS), event, None, None), None, ROWS)
    quadratic = _core.Quadratic(0.0, rng.standard_normal(WIDTH + 1), np.eye(WIDTH + 1))
    callback = Callback(losses[0].evaluate, WIDTH + 1)
    mixed = [losses[0], cox, quadratic, losses[1], logistic(other, 1.0 * event), callback, *losses[2:]]
    penalty = (PENALTY[0], np.full(WIDTH + 1, 0.01), PENALTY[2])
    for objective, (coef, *_) in zip(mixed, minimize_each(mixed, 8, penalty), strict=True):
        alone = _core.minimize(objective, penalty, None, START, SETTINGS)[0]
        np.testing.assert_allclose(coef, alone, atol=1e-8)
        assert coef.any()


def test_one_callback_answers_a_query_from_each_problem(losses):
    sizes = []

    def reader(asked):
        sizes.append(len(asked))
        return [loss.evaluate(query) for loss, query in asked]

    members = [SharedCallback(loss.evaluate, WIDTH + 1, reader=reader, loss=loss) for loss in losses]
    found = minimize_each(Callbacks(members), 4)
    evaluations = [solution[2] for solution in found]
    assert (len(sizes), sum(sizes)) == (max(evaluations), sum(evaluations))
    for (coef, *_), (native, *_) in zip(found, minimize_each(losses, 4), strict=True):
        np.testing.assert_allclose(coef, native, atol=1e-8)


def test_a_problems_failure_is_its_entry_but_an_interrupt_ends_all(losses):
    def failing(error):
        def answer(query):
            raise error

        return Callback(answer, WIDTH + 1)

    no_events = logistic(_core.Design(np.ones((ROWS, WIDTH)), 1), np.zeros(ROWS))
    found = minimize_each([no_events, failing(st.InputError("no")), losses[0]], 3)
    assert [type(entry) for entry in found] == [st.NoSolutionError, st.InputError, tuple]
    with pytest.raises(KeyboardInterrupt):
        minimize_each([losses[0], failing(KeyboardInterrupt())], 2)


def test_lists_that_do_not_match_are_refused(losses):
    with pytest.raises(st.InputError, match="length 4, not 3"):
        minimize_each(losses, 3)
    with pytest.raises(st.InputError, match="coefficient vector"):
        _core.evaluate_each(losses[:1], [Query(np.zeros(2))])
