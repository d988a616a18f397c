"""The numbers that a fit found, and the tables and tests that follow from them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from scorethin._base.checks import choice, confidence_level, number
from scorethin._base.errors import InputError
from scorethin._base.types import Floats, Integers
from scorethin._inference.wald import Inference, Intervals, adjust_p_values
from scorethin._losses import BUILT_IN

from .model import Model

_RATIO_COLUMNS = ["estimate", "conf_low", "conf_high"]
_COLUMNS = pd.Index(Intervals._fields)


def _tabulated(intervals: Intervals, index: Any) -> pd.DataFrame:
    """From one block of numbers, which pandas takes several times faster than a column at a time."""
    return pd.DataFrame(np.array(intervals, dtype=np.float64).T, index, _COLUMNS.view(), copy=False)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimates:
    family: str
    seed: int | None  # None where nothing was drawn.
    lam: float
    lam_rule: str  # "plugin", "cv", "cv_1se", "given", or "none" where the caller chose the columns.
    gamma: float
    level: float
    method: str
    inference: str
    target: str = "selected"  # The model whose coefficients are covered: "selected" or "full".
    variance: str
    cov_type: str
    stabilized: bool
    noise_given: bool
    n_obs: int
    n_dropped: int
    n_clusters: int | None
    n_passes: int | None  # Over partitioned data.
    dispersion: float
    shape: float | None  # The negative binomial's.
    scale: float | None  # Huber's.
    event: Any  # The label counted as the event, where y had labels.
    formula: str | None
    options: dict[str, Any]  # As given, where not the default; vectors and objects only described.
    kept: tuple[str, ...]
    notes: list[str]
    version: str
    numpy_version: str | None  # NumPy does not promise a seed's draws across versions. None in old pickles.
    absorbed: dict[str, int] | None = None  # The number of levels of each factor whose effects were.
    _model: Model
    _inference: Inference
    _naive: Inference | None
    _groups: dict[str, list[str]] = field(default_factory=dict)
    _curve: dict[str, Floats] | None = None
    _full: tuple[Integers, Floats, Floats, Floats] | None = None  # Positions, centres, scales, estimates.
    _of_all: Inference | None = None  # The ordinary inference on those estimates.
    _stability: tuple[int, Floats] | None = None  # The number of draws, and the shares.
    _controls: dict[str, tuple[str, ...]] | None = None  # Of each treatment, in a result of `effects`.

    @property
    def _of_estimate(self) -> bool:
        """Whether `from_estimate` made it, which sees no rows."""
        return self.method == "estimate"

    @property
    def _of_chosen(self) -> bool:
        """Whether `Thinned.infer` made it."""
        return self.lam_rule == "none"

    @property
    def candidates(self) -> list[str]:
        """The names of all columns that were offered."""
        return list(self._model.candidates)

    @property
    def selected(self) -> list[str]:
        """The names of the model's columns: kept ones included, the intercept not."""
        return self._model.columns

    @property
    def classes(self) -> list[Any] | None:
        """Of a multinomial outcome, in the order of the columns of `predict`."""
        return list(self._model.labels) or None

    @property
    def reference(self) -> Any:
        """The class of a multinomial outcome with which each coefficient compares its own."""
        return self._model.labels[self._model.reference] if self._model.labels else None

    @property
    def _terms(self) -> list[str]:
        """The rows of the table, without the intercepts."""
        return self._model.names[self._model.n_intercepts :]

    @property
    def controls(self) -> list[str] | None:
        """From `effects`: the columns that were adjusted for, kept ones included."""
        if self._controls is None:
            return None
        used = set[str]().union(*self._controls.values())
        return [name for name in self._model.candidates if name in used]

    def controls_of(self, treatment: str) -> list[str]:
        """The controls of one treatment or term. They differ between treatments only under "all"."""
        if self._controls is None:
            raise InputError("Only a result of effects has controls. This one has selected and kept columns.")
        return list(self._controls[self._model.names[self._members(treatment)[0]]])

    @property
    def ratio(self) -> str | None:
        """What an exponentiated coefficient is called, if it has a meaning."""
        if self._of_estimate:  # Only the caller knows its scale.
            return "exponentiated coefficient"
        return BUILT_IN[self.family].ratio if self.family in BUILT_IN else None

    @property
    def _index(self) -> "pd.Index[str]":
        text: Any = _COLUMNS.dtype  # Inferring it is slow.
        index: pd.Index[str] = pd.Index(self._model.names, dtype=text, name="term")
        return index

    @property
    def _coefficients(self) -> tuple[Floats, Floats]:
        return self._model.to_user_units(np.eye(len(self._model.positions)))

    @property
    def coef(self) -> "pd.Series[float]":
        """The estimates, by term."""
        contrasts, shift = self._coefficients
        return pd.Series(contrasts @ self._inference.estimate + shift, self._index, name="estimate")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        contrasts = self._coefficients[0]
        cov = contrasts @ self._inference.cov @ contrasts.T
        return pd.DataFrame((cov + cov.T) / 2, self._index, self._index)

    @property
    def degrees_of_freedom(self) -> "pd.Series[float]":
        """Of the t distribution behind each term's p-value and interval; infinite where it is normal."""
        df = self._inference.contrast_df(self._coefficients[0])
        return pd.Series(df, self._index, name="degrees_of_freedom")

    @property
    def cv(self) -> pd.DataFrame | None:
        """The cross-validation curve, if it chose lam."""
        return None if self._curve is None else pd.DataFrame(self._curve)

    @property
    def stability(self) -> pd.DataFrame | None:
        """By candidate, the share of draws in which it was selected, and significantly positive or negative.

        It describes how much the answer depends on the noise, and tests nothing. None unless asked for.
        """
        if self._stability is None:
            return None
        index = pd.Index(self._model.offered, name="term")
        return pd.DataFrame(self._stability[1], index, ["selected", "positive", "negative"], copy=True)

    @property
    def _predictor(self) -> tuple[Model, Floats]:
        """The model whose coefficients the table covers, with its standardised estimates."""
        if self._full is None:
            return self._model, self._inference.estimate
        positions, center, scale, estimate = self._full
        return replace(self._model, positions=positions, center=center, scale=scale), estimate

    def _level(self, level: float | None) -> float:
        return self.level if level is None else confidence_level(level)

    def _exponentiated(self, table: pd.DataFrame) -> pd.DataFrame:
        if self.ratio is None:
            raise InputError(f"The coefficients of family={self.family!r} are not logarithms of ratios.")
        with np.errstate(over="ignore"):
            return table.assign(**{column: np.exp(table[column]) for column in _RATIO_COLUMNS})

    def table(
        self,
        level: float | None = None,
        *,
        exponentiate: bool = False,
        adjust: str | None = None,
        simultaneous: bool = False,
        degrees_of_freedom: bool = False,
    ) -> pd.DataFrame:
        """Estimate, standard error, statistic, p-value and interval of each term.

        `exponentiate` turns estimates and limits into odds, rate or hazard ratios. `adjust` ("holm" or
        "bh") adds the column p_adjusted, and `simultaneous` widens the intervals to hold all at once;
        both range over the selected columns (with target="full", over all), without the intercept.
        `degrees_of_freedom` adds the column df.
        """
        level, (contrasts, shift), first = (
            self._level(level),
            self._coefficients,
            self._model.n_intercepts,
        )
        if simultaneous:
            level = self._inference.level_for_all(contrasts[first:], level)
        table = _tabulated(self._inference.intervals(contrasts, shift, level), self._index)
        if adjust is not None:
            table["p_adjusted"] = self._adjusted(table["p_value"].to_numpy(), adjust)
        if degrees_of_freedom:
            table["df"] = self._inference.contrast_df(contrasts)
        return self._exponentiated(table) if exponentiate else table

    def _adjusted(self, p_values: Floats, adjust: str) -> Floats:
        """A column of the covered model that was not selected counts as a test with p = 1."""
        first, tested = self._model.n_intercepts, np.ones(len(self._predictor[1]))
        tested[: len(p_values)] = p_values
        adjusted = adjust_p_values(tested[first:], choice("adjust", adjust, ("holm", "bh")))
        return np.concatenate([np.full(first, np.nan), adjusted])[: len(p_values)]

    def naive_table(self, level: float | None = None, *, exponentiate: bool = False) -> pd.DataFrame:
        """For comparison only: the same model fitted to y itself, as if no column had been selected."""
        if self._controls is not None:
            raise InputError("The treatments were not selected, so there is no naive interval to compare.")
        if self._naive is None:
            raise InputError("This result has no naive fit. Fit again with the default stabilize and cov.")
        table = _tabulated(self._naive.intervals(*self._coefficients, self._level(level)), self._index)
        return self._exponentiated(table) if exponentiate else table

    def _places(self, name: object, *, whole_terms: bool = False) -> list[int]:
        if places := self._model.places(name, whole_terms=whole_terms):
            return places
        if self._controls is not None:
            raise InputError(
                f"{name!r} is not a treatment, so there is no inference on it. A control's coefficient is "
                "not an effect; add it to treatment to estimate one."
            )
        raise InputError(
            f"{name!r} was not selected, so there is no inference on it. Use keep to include it always."
        )

    def _members(self, term: str) -> list[int]:
        return [j for name in self._groups.get(term, [term]) for j in self._places(name, whole_terms=True)]

    def _weights(self, contrast: Mapping[str, float]) -> Floats:
        weights = np.zeros(len(self._model.positions))
        if not isinstance(contrast, Mapping | pd.Series):
            raise InputError(
                f'A contrast maps names to weights, as in {{"a": 1, "b": -1}}; {contrast!r} does not.'
            )
        for name, weight in contrast.items():
            weights[self._places(name)] += number(f"The weight of {name!r}", weight)
        if not weights.any():
            raise InputError("A contrast needs a weight that is not zero.")
        return weights

    def contrast(
        self, weights: Mapping[str, float], level: float | None = None, *, exponentiate: bool = False
    ) -> "pd.Series[float]":
        """A weighted sum of coefficients, with the fields of a row of `table`."""
        contrast = self._model.to_user_units(self._weights(weights)[None])
        table = _tabulated(self._inference.intervals(*contrast, self._level(level)), ["contrast"])
        return (self._exponentiated(table) if exponentiate else table).iloc[0]

    def wald_test(self, terms: str | Iterable[str | Mapping[str, float]]) -> "pd.Series[float]":
        """Test that several columns, terms or contrasts are all zero: statistic, df and p_value."""
        identity, rows = np.eye(len(self._model.positions)), list[Floats]()
        for term in [terms] if isinstance(terms, str | Mapping) else terms:
            if isinstance(term, Mapping):
                rows.append(self._weights(term))
            else:
                rows.extend(identity[self._members(term)])
        if not rows:
            raise InputError("wald_test needs at least one column.")
        weights = np.unique(rows, axis=0)
        statistic, p_value = self._inference.joint_test(*self._model.to_user_units(weights))
        return pd.Series({"statistic": statistic, "df": len(weights), "p_value": p_value}, name="wald_test")

    def group_tests(self) -> pd.DataFrame:
        """The joint test of each selected group."""
        tests = [self.wald_test(group).to_dict() for group in self._groups]
        index = pd.Index(list(self._groups), name="group")
        return pd.DataFrame(tests, index, ["statistic", "df", "p_value"]).astype({"df": int})
