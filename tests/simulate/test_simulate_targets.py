"""A target is what the fit converges to when the same rows are observed again and again."""

import numpy as np
import pytest
import statsmodels.api as sm

import scorethin as st
from scorethin.simulate._outcomes import Law, Sample
from scorethin.simulate._targets import target

ROWS, COPIES = 40, 2500
LAWS = [
    Law("gaussian"),
    Law("binomial"),
    Law("probit"),
    Law("poisson"),
    Law("negative_binomial", shape=2),
    Law("gamma"),
    Law("huber", "t3"),
    Law("cox"),
]


def design(law, rows):
    """The model omits a strong, correlated column, so its target is far from the true coefficients."""
    x = np.random.default_rng(0).normal(size=(ROWS, 3))
    x[:, 2] += x[:, 0] ** 2 / 2 + x[:, 1]
    eta = x @ [0.5, -0.4, 0.6] + rows.get("offset", 0)
    return Sample(x, np.zeros(ROWS), eta, np.ones(ROWS), law, np.ones(3, dtype=bool), rows)


@pytest.mark.parametrize("law", LAWS, ids=lambda law: law.family)
@pytest.mark.parametrize("clustered", [False, True])
def test_a_fit_of_many_copies_lands_on_the_target(law, clustered):
    rng = np.random.default_rng(1)
    rows = {"weights": rng.uniform(0.5, 2, ROWS), "offset": rng.normal(0, 0.3, ROWS)}
    rows |= {"strata": np.arange(ROWS) % 2} if law.family == "cox" else {}
    sample = design(law, rows)
    truth = target(sample, np.arange(2), rng)

    copies = COPIES // 5 if clustered else COPIES
    many = {name: np.tile(values, copies) for name, values in rows.items()}
    many |= {"clusters": np.arange(ROWS * copies) // 4} if clustered else {}
    y = law.draw(rng, np.tile(sample.eta, copies), np.ones(ROWS * copies), many)
    x, shape = np.tile(sample.x[:, :2], (copies, 1)), 2 if law.family == "negative_binomial" else None
    # The omitted column widens Huber's scale, so the loss is given with the scale of the errors alone.
    family = Huber() if law.family == "huber" else law.family
    fit = st.fit(x, y, family=family, shape=shape, keep=[True, True], noise=np.zeros(len(x)), seed=0, **many)
    table = fit.table().loc[fit.selected]
    assert (abs(table["estimate"] - truth) < 4 * table["std_error"]).all()
    assert (abs(truth - [0.5, -0.4]) > 8 * table["std_error"]).any()


class Huber:
    corner = 1.345 * 0.764892 / 0.674490  # The quartiles of t3 and of the normal.

    def value(self, y, eta):
        inner = np.minimum(abs(y - eta), self.corner)
        return inner * (abs(y - eta) - inner / 2)

    def gradient(self, y, eta):
        return np.clip(eta - y, -self.corner, self.corner)

    def hessian(self, y, eta):
        return 1.0 * (abs(y - eta) < self.corner)


@pytest.mark.parametrize(
    ("law", "oracle"),
    [
        (Law("binomial"), sm.families.Binomial()),
        (Law("probit"), sm.families.Binomial(sm.families.links.Probit())),
        (Law("poisson"), sm.families.Poisson()),
        (Law("gamma"), sm.families.Gamma(sm.families.links.Log())),
        (Law("negative_binomial", shape=2), sm.families.NegativeBinomial(alpha=0.5)),
    ],
)
@pytest.mark.parametrize("intercept", [True, False])
def test_targets_match_a_glm_of_the_mean(law, oracle, intercept):
    sample = design(law, {})
    x = sm.add_constant(sample.x[:, :2], prepend=False) if intercept else sample.x[:, :2]
    expected = sm.GLM(law.mean(sample.eta), x, oracle).fit(np.zeros(x.shape[1]), method="newton").params[:2]
    assert target(sample, np.arange(2), None, intercept=intercept) == pytest.approx(expected, abs=1e-5)


def test_averaging_a_users_draws_finds_the_closed_form():
    own = Law(Huber(), generate=lambda rng, eta: eta + rng.standard_t(3, len(eta)))
    exact = target(design(Law("huber", "t3"), {}), np.arange(2), None)
    # The Monte Carlo error of 400 draws is about 0.012.
    assert target(design(own, {}), np.arange(2), np.random.default_rng(2)) == pytest.approx(exact, abs=0.04)
