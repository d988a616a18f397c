from collections.abc import Sequence
from typing import Any

from scorethin._base.errors import ScorethinError
from scorethin._base.types import Booleans, Floats, Integers, Matrix
from scorethin._data.objective import Answer, Objective, Objectives, Question
from scorethin._method.solver import Settings

VERSION: str
STEADY_CURVATURE: float  # If no row's predictor moves by more, a Hessian still holds to a thousandth.

class Design:
    def __init__(self, matrix: Matrix, threads: int) -> None: ...
    @property
    def threads(self) -> int: ...
    def standardized(self, shift: Floats, center: Floats, scale: Floats) -> Design: ...
    def moments(self, weights: Floats | None, target: Floats) -> tuple[list[Floats], Booleans]: ...
    def predict(self, coef: Floats, offset: Floats | None) -> Floats: ...
    def predict_each(self, coefs: Sequence[Floats], offset: Floats | None) -> list[Floats]: ...
    def cross_each(self, vectors: Sequence[Floats]) -> list[Floats]: ...
    def columns(self, positions: Integers) -> Floats: ...
    def grams(self, weights: Floats | None, sets: Sequence[Integers]) -> list[Floats]: ...

class Clusters:
    def __init__(self, codes: Integers, count: int) -> None: ...
    def totals(self, design: Design, positions: Integers, vector: Floats) -> Floats: ...
    def influences(
        self,
        design: Design,
        positions: Integers,
        root: Floats,
        derivatives: tuple[Floats, Floats],
        power: float,
    ) -> Floats: ...

class Effects:
    """Levels are numbered through all factors, the first of which should have the most."""
    def __init__(
        self, factors: Sequence[Integers], most_iterations: int, kept: Integers | None = None
    ) -> None:
        """`kept` says where the rows lie in X, if it has others too."""
    def projection(self, weights: Floats | None, direct: bool) -> Projection: ...
    def poisson(
        self, eta: Floats, counts: Floats, weights: Floats | None
    ) -> tuple[float, Floats, Floats] | None:
        """At the best effects: the summed loss, the means times the weights, and the effects."""

class Projection:
    @property
    def rank(self) -> int | None: ...
    def leverages(self) -> list[Floats]:
        """The first factor's, and what the others add."""
    def fit(self, weighted: Floats) -> list[Floats]:
        """Given a vector times the weights: its effects, and each row's sum of them."""
    def within(self, design: Design, positions: Integers) -> Design: ...

class RowSum:
    def __init__(
        self,
        design: Design,
        kernel: tuple[str, float, float] | None,
        vectors: tuple[Floats | None, Floats | None, Floats | None],
        total_weight: float,
        thinning: int = 1,
    ) -> None: ...
    def evaluate(self, query: Question, /) -> Answer: ...
    def on_fold(self, codes: Integers, code: int, inside: bool) -> RowSum:
        """The loss of the rows that have this code, or of the others."""
    def residuals(self, coef: Floats, positions: Integers, inverse: Floats | None) -> list[Floats]: ...
    def meat(
        self, coef: Floats, positions: Integers, bread: Floats, rule: Any
    ) -> tuple[list[Floats], list[Floats], int]: ...

class Quadratic:
    def __init__(self, value: float, gradient: Floats, hessian: Floats) -> None: ...
    def evaluate(self, query: Question, /) -> Answer: ...

class MultinomialLoss:
    """y numbers the classes from 0, the reference. The coefficients of a column lie side by side."""
    def __init__(
        self,
        design: Design,
        classes: int,
        vectors: tuple[Floats, Floats | None],
        total_weight: float,
        thinning: int,
    ) -> None: ...
    def evaluate(self, query: Question, /) -> Answer: ...

class RiskSets:
    def __init__(
        self,
        time: Floats,
        event: Booleans,
        strata: Integers | None,
        weights: Floats | None,
        entry: Floats | None = None,
        threads: int = 1,
    ) -> None: ...

class CoxLoss:
    def __init__(
        self, design: Design, sets: RiskSets, offset: Floats | None, total_weight: float
    ) -> None: ...
    def evaluate(self, query: Question, /) -> Answer: ...
    def at(self, coef: Floats) -> CoxFit: ...

class CoxFit:
    """Below, r is a row's score residual, c the centred row, and h its leverage."""
    def score(self) -> Floats: ...
    def expected_events(self) -> Floats: ...
    def residuals(self, column: Floats) -> Floats: ...
    def curved(self, column: Floats) -> Floats:
        """The second derivative in the rows' predictors, times the column."""
    def leverages(self, positions: Integers, bread: Floats) -> Floats: ...
    def combine_residuals(self, z: Floats) -> Floats:
        """The vector u for which X'u is the sum of z r."""
    def covariance(self, positions: Integers, centred: Floats, residual: Floats | None) -> Floats:
        """The sum of centred c c' + residual r r'."""
    def meat(
        self,
        positions: Integers,
        bread: Floats,
        rule: tuple[float, int, float],
        noise: tuple[CoxFit, Floats, Floats | None] | None,
    ) -> tuple[list[Floats], list[Floats], int]:
        """The sum of robust / (1 - h)^power r r' + floor h c c', and a pilot's `covariance`."""
    def cluster_totals(
        self, positions: Integers, clusters: Clusters, centred: bool, factors: Floats | None
    ) -> Floats: ...
    def cluster_hessians(self, positions: Integers, clusters: Clusters) -> Floats: ...
    def influences(self, positions: Integers, clusters: Clusters, root: Floats, power: float) -> Floats: ...

class Point:
    def __init__(self, coef: Floats, gradient: Floats | None = None) -> None: ...
    @property
    def coef(self) -> Floats: ...
    @property
    def value(self) -> float: ...
    @property
    def pearson(self) -> float | None:
        """The mean of the squared Pearson residuals, if the last pass found it."""
    @property
    def gradient(self) -> Floats: ...
    def hessian(self, positions: Integers) -> tuple[Floats, bool, float] | None:
        """The last Hessian if it covers `positions`, whether it is exact, and how far away it was taken."""
    @property
    def error(self) -> float:
        """How far from the minimum the solver that ended here judged its solution to be."""
    def has_full_rank(self, threads: int) -> bool | None:
        """Of the last Hessian, if there is one."""
    def moved_to(self, coef: Floats) -> Point: ...
    def evaluated(
        self, objective: Objective, gradient: Integers, hessian: Integers, exact: bool
    ) -> Point: ...
    def knowing(self, gradient: Integers, hessian: Integers, answer: Answer) -> Point:
        """As `evaluated`, with an answer that is already at hand."""

class Groups:
    def __init__(self, groups: Sequence[tuple[Integers, Floats]]) -> None: ...

def minimize(
    objective: Objective,
    penalty: tuple[Floats, Floats, Floats],
    groups: Groups | None,
    start: Point,
    settings: Settings,
) -> tuple[Floats, Point, int]: ...
def path(
    objective: Objective,
    penalty: tuple[Floats, Floats, Floats],
    groups: Groups | None,
    start: Point,
    settings: Settings,
    lams: Floats,
    may_stop: bool,
) -> Floats: ...
def firth(
    objective: Objective, positions: Integers, strength: float, near: Point, null: Point, settings: Settings
) -> tuple[Floats, Point, int]: ...
def evaluate_each(objectives: Objectives, queries: Sequence[Question]) -> list[Answer]:
    """Objectives of one kind on one design share a pass."""

def minimize_each(
    objectives: Objectives,
    penalties: Sequence[tuple[Floats, Floats, Floats]],
    groups: Sequence[Groups | None],
    starts: Sequence[Point],
    settings: Sequence[Settings],
    threads: int = 1,
) -> list[tuple[Floats, Point, int] | ScorethinError]:
    """A design brings its own number of threads; `threads` serves objectives that have none."""

def firth_each(
    objectives: Objectives, problems: Sequence[tuple[Integers, float, Point, Point, Settings]]
) -> list[tuple[Floats, Point, int] | ScorethinError]: ...
def residuals_each(
    requests: Sequence[tuple[RowSum, Floats, Integers, Floats | None]],
) -> list[list[Floats]]: ...
def pulls(penalty: tuple[Floats, Floats, Floats], groups: Groups | None, point: Point) -> Floats: ...
def fill_normals(
    vectors: Sequence[Floats], length: int, seeds: Sequence[Sequence[int]], threads: int
) -> None: ...
def draw_noise(requests: Sequence[Any]) -> list[tuple[Floats, float, float, float]]:
    """The summed score's noise, the sums of its variances and of Pearson's squares, and the top leverage."""

def meats(
    requests: Sequence[tuple[RowSum, Floats, Integers, Floats, Any]],
) -> list[tuple[list[Floats], list[Floats], int]]: ...
def aliased(gram: Floats) -> list[int]: ...
def invert(hessian: Floats, positions: Integers) -> Floats: ...
