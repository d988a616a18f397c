"""A first analysis, on data that come with scikit-learn."""

import textwrap

import pandas as pd

from scorethin._api.fit import fit_formula
from scorethin._results.display import facts, text_table, title

_INTRODUCTION = (
    "What predicts the progression of diabetes over a year? The candidates are ten baseline measurements, "
    "standardised, and their 45 pairwise products. The data on 442 patients are from Efron, Hastie, "
    "Johnstone and Tibshirani (2004), Least Angle Regression, as distributed with scikit-learn."
)
_EXPLANATION = (
    "The naive intervals refit the selected columns as if they had been chosen in advance, so they use the "
    "data twice and can overstate the evidence. The valid ones allow for the selection, at the price of "
    "width: each covers its coefficient in the best linear model on these columns."
)
_NAMES = {
    "s1": "cholesterol",
    "s2": "ldl",
    "s3": "hdl",
    "s4": "chol_ratio",
    "s5": "log_trig",
    "s6": "glucose",
}


def _diabetes() -> pd.DataFrame:
    from sklearn.datasets import load_diabetes

    x, y = load_diabetes(return_X_y=True, as_frame=True)
    data: pd.DataFrame = (x / x.std()).rename(columns=_NAMES).assign(progression=y)
    return data


def demo(seed: int) -> str:
    result = fit_formula("progression ~ (.)^2", _diabetes(), seed=seed)
    shown = {"estimate": "", "conf_low": "_low", "conf_high": "_high", "p_value": "_p"}
    sides = {"naive": result.naive_table(), "valid": result.table()}
    both = pd.DataFrame(
        {side + ending: table[column] for side, table in sides.items() for column, ending in shown.items()}
    )
    naive, valid = (int((table.loc[result.selected, "p_value"] < 0.05).sum()) for table in sides.values())
    tally = (
        f"Of the {len(result.selected)} selected columns, {naive} naive and {valid} valid 95% intervals "
        "exclude zero."
    )
    paragraphs = [
        textwrap.fill(_INTRODUCTION, 100),
        "\n".join([title(result), *facts(result)]),
        text_table(both),
        textwrap.fill(f"{tally} {_EXPLANATION}", 100),
        *(textwrap.fill(f"Note: {note}", 100) for note in result.notes),
        'Next, on your own data: scorethin fit FILE --formula "y ~ ." --seed 1',
    ]
    return "\n\n".join(paragraphs) + "\n"
