"""Signatures, docstrings, flags and the reference all follow the one declaration of each option.

`python tests/inputs/test_declarations.py` writes the reference's table afresh.
"""

import inspect
import re
from pathlib import Path

import pytest

import scorethin as st
from scorethin._cli import main
from scorethin._inputs.declarations import EFFECTS_OPTIONS, OPTIONS, describe

REFERENCE = Path(__file__).parents[2] / "docs" / "reference.md"
TABLE = re.compile(r"^\| option \| default \| meaning \|\n(\|.*\n)+", re.MULTILINE)
OWN_DEFAULTS = {(st.lasso, "lam"), (st.ScoreThinningClassifier, "family")}


def table():
    lines = ["| option | default | meaning |", "|---|---|---|"]
    for name, option in OPTIONS.items():
        label = f"[`{name}`]({option.see})" if option.see else f"`{name}`"
        default = "" if option.default is None else f"`{option.default!r}` ".replace("'", '"')
        lines.append(f"| {label} | {default}| {describe(name)} |")
    return "\n".join(lines) + "\n"


def options_of(entry):
    return {name: each for name, each in inspect.signature(entry).parameters.items() if name in OPTIONS}


@pytest.mark.parametrize(
    "entry", [st.fit, st.effects, st.thin, st.lasso, st.ScoreThinningRegressor, st.ScoreThinningClassifier]
)
def test_signatures_have_the_declared_defaults(entry):
    assert len(options_of(entry)) > 10
    for name, parameter in options_of(entry).items():
        assert parameter.kind is parameter.KEYWORD_ONLY
        assert parameter.default == OPTIONS[name].default or (entry, name) in OWN_DEFAULTS, name


def test_every_option_is_in_the_signature_the_docstring_and_the_flags(capsys):
    assert options_of(st.fit).keys() == OPTIONS.keys()
    assert options_of(st.effects).keys() == set(EFFECTS_OPTIONS)
    with pytest.raises(SystemExit):
        main(["fit", "--help"])
    usage = capsys.readouterr().out
    for name in OPTIONS:
        assert f"\n{name}\n" in st.fit.__doc__
        assert f"--{name.replace('_', '-')}" in usage


def test_the_reference_has_the_declared_table():
    assert TABLE.search(REFERENCE.read_text("utf-8"))[0] == table()


if __name__ == "__main__":
    REFERENCE.write_text(TABLE.sub(lambda _: table(), REFERENCE.read_text("utf-8"), count=1), "utf-8")
