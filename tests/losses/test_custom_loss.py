"""A loss written by the user."""

import pickle

import numpy as np
import pytest
from scipy.special import expit

import scorethin as st
from reference import assert_same, sample


class Logistic:
    def value(self, y, eta):
        return np.logaddexp(0, eta) - y * eta

    def gradient(self, y, eta):
        return expit(eta) - y

    def hessian(self, y, eta):
        return expit(eta) * expit(-eta)


X, Y = sample("binomial")
WEIGHTS = np.random.default_rng(1).uniform(0.5, 2, 300)


@pytest.mark.parametrize(
    "extra",
    [
        {},
        {"weights": WEIGHTS},
        {"clusters": np.arange(300) // 5, "lam": 0.03},
        {"lam": "cv"},
        {"groups": [0, 0, 1, 1, 2, 2, 3, 3]},
    ],
)
def test_logistic_loss_gives_the_built_in_result(extra):
    options = {
        "method": "score",
        "variance": "residual",
        "stabilize": False,
        "cov": "auto",
        "seed": 1,
        **extra,
    }
    assert_same(
        st.fit(X, Y, family=Logistic(), **options), st.fit(X, Y, family="binomial", **options), rtol=1e-6
    )


def test_stabilising_treats_the_loss_as_a_log_likelihood():
    options = {"variance": "residual", "stabilize": True, "seed": 1}
    own, built_in = st.fit(X, Y, family=Logistic(), **options), st.fit(X, Y, family="binomial", **options)
    np.testing.assert_allclose(own.coef, built_in.coef, atol=1e-4)


def test_the_result_outlives_the_loss_object():
    class Local(Logistic):
        pass

    result = pickle.loads(pickle.dumps(st.fit(X, Y, family=Local(), seed=1)))
    assert result.predict(X, scale="link").shape == (300,)
    with pytest.raises(st.InputError, match='scale="link"'):
        result.predict(X)


@pytest.mark.parametrize(
    ("method", "wrong", "message"),
    [
        ("gradient", lambda y, eta: y - expit(eta), "gradient is not the derivative of its value"),
        ("hessian", lambda y, eta: expit(eta), "hessian is not the derivative of its gradient"),
        ("value", lambda y, eta: np.sum(eta), "a real number for each row"),
        ("hessian", None, "lacks hessian"),
    ],
)
def test_a_wrong_loss_is_refused(method, wrong, message):
    loss = Logistic()
    setattr(loss, method, wrong)
    with pytest.raises(st.InputError, match=message):
        st.fit(X, Y, family=loss)


def test_a_loss_that_is_not_convex_is_refused():
    class Cauchy:
        def value(self, y, eta):
            return np.log1p((y - eta) ** 2)

        def gradient(self, y, eta):
            return 2 * (eta - y) / (1 + (y - eta) ** 2)

        def hessian(self, y, eta):
            return 2 * (1 - (y - eta) ** 2) / (1 + (y - eta) ** 2) ** 2

    with pytest.raises(st.InputError, match="convex"):
        st.fit(*sample(), family=Cauchy())


@pytest.mark.parametrize("error", [KeyError("mine"), st.NoSolutionError("mine"), KeyboardInterrupt()])
def test_its_exceptions_pass_through_the_solver_intact(error):
    class Failing(Logistic):
        def value(self, y, eta):
            if len(y) == 300 and np.abs(eta).max() > 0.5:
                raise error
            return super().value(y, eta)

    with pytest.raises(type(error)) as raised:
        st.fit(X, Y, family=Failing())
    assert raised.value is error
