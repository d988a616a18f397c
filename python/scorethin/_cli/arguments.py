"""The flags that several commands share: the options of `fit`, and how to read a file."""

import argparse
import importlib
import os
import sys
from dataclasses import fields
from typing import Any, NoReturn

from scorethin._base.checks import suggestion
from scorethin._base.errors import InputError
from scorethin._base.text import printable
from scorethin._inputs.options import CLUSTER_COVARIANCES, INFERENCES, ROW_COVARIANCES, FitOptions
from scorethin._losses import BUILT_IN
from scorethin._tables.files import FORMATS, ReadOptions

SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend"}
NAMES: dict[str, Any] = {**SEVERAL, "metavar": "NAME"}
SWITCH: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
_STABILIZE = {"auto": "auto", "true": True, "false": False}


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(**{**settings, "allow_abbrev": False})

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"scorethin: error: {printable(message)}. See {self.prog} --help.\n")


def _number_or_rule(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _name_and_number(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    if not name or isinstance(number := _number_or_rule(value), str):
        raise argparse.ArgumentTypeError(f"write NAME=NUMBER, not {text!r}")
    return name, number


NAMED_NUMBERS: dict[str, Any] = {**SEVERAL, "metavar": "NAME=NUMBER", "type": _name_and_number}


def add_method_options(parser: Parser) -> Any:
    """The options of `fit` that name no column of values. None stands for the default."""
    group = parser.add_argument_group("method")
    add = group.add_argument
    add("--family", help=f"{', '.join(BUILT_IN)}, or your own loss as module:Object (default: gaussian)")
    add("--lam", type=_number_or_rule, help="plugin (default), cv, cv_1se, or a number on glmnet's scale")
    add("--gamma", type=float, help="selection gets 1 / (1 + gamma^2) of the information (default: 1)")
    add("--method", choices=("auto", "outcome", "score"), help="where the noise is added")
    add("--variance", help="of the noise: auto (default), model, residual, or a column of known variances")
    add("--cov", choices=("auto", *ROW_COVARIANCES, *CLUSTER_COVARIANCES), help="the sandwich")
    add("--stabilize", type=str.lower, choices=tuple(_STABILIZE), help="false is the paper's algorithm")
    add("--keep", **NAMES, help="columns or terms that are always in the model")
    add("--penalty-factor", **NAMED_NUMBERS, help="multiplies the penalty of a column or term")
    add("--groups", **SEVERAL, metavar="LABEL=NAME", help="select together; 'terms' groups by term")
    add("--standardize", **SWITCH, help="multiply each penalty by its column's standard deviation (default)")
    add("--intercept", **SWITCH, help="include an intercept (default)")
    add("--shape", type=float, help="the negative binomial's (default: estimated)")
    add("--cv-folds", type=int, metavar="N", help="for --lam cv (default: 10)")
    return group


def add_fit_options(parser: Parser) -> None:
    add = add_method_options(parser).add_argument
    add("--inference", choices=INFERENCES, help="how intervals are made after the same selection")
    add("--seed", type=int, metavar="N", help="fix it before you look (default: drawn and reported)")
    add("--level", type=float, help="confidence level (default: 0.95)")
    add("--missing", choices=("drop", "raise"), help="what to do with incomplete rows (default: drop)")
    add("--n-threads", type=int, metavar="N", help="never changes the result (default: all cores)")
    add_roles(parser).add_argument("--noise", metavar="NAME", help="the noise itself, for replication")


def add_roles(parser: Parser) -> Any:
    group = parser.add_argument_group("columns with a role")
    for role, meaning in {
        "weights": "prior weights, as in R's glm",
        "trials": "the number of trials, where the outcome counts successes",
        "offset": "added to the linear predictor",
        "exposure": "its logarithm is the offset",
        "clusters": "rows with one label may be dependent",
        "strata": "for Cox: each has its own baseline hazard",
    }.items():
        group.add_argument(f"--{role}", metavar="NAME", help=meaning)
    return group


def add_read_options(parser: Parser) -> None:
    add = parser.add_argument_group("reading the file (detected unless given)").add_argument
    add("--input-format", choices=FORMATS)
    add("--encoding", help="such as utf-8 or cp1251")
    add("--delimiter", metavar="MARK", help="one character, 'tab' or 'space'")
    add("--decimal", metavar="MARK", help="a point or a comma")
    add("--thousands", metavar="MARK", help="a point, comma, space or apostrophe")
    add("--header-row", type=int, metavar="N", help="the row of names, counted from 1")
    add("--skip-footer", type=int, metavar="N", help="rows to drop at the end")
    add("--sheet", help="an Excel sheet's name, or its position from 1")
    add("--na-values", **SEVERAL, metavar="TEXT", help="spellings of missing, such as -99")


def read_options_of(arguments: argparse.Namespace) -> ReadOptions:
    given = {field.name: getattr(arguments, field.name) for field in fields(ReadOptions)}
    if given["na_values"] is not None:
        given["na_values"] = tuple(given["na_values"])
    return ReadOptions(**given)


def fit_options_of(arguments: argparse.Namespace) -> dict[str, Any]:
    options = {
        name: value
        for name, value in vars(arguments).items()
        if name in FitOptions.__annotations__ and value is not None
    }
    readers: dict[str, Any] = {
        "family": _family,
        "stabilize": _STABILIZE.get,
        "penalty_factor": dict,
        "groups": _groups,
    }
    return {name: readers[name](value) if name in readers else value for name, value in options.items()}


def _groups(words: list[str]) -> str | dict[str, list[str]]:
    if words == ["terms"]:
        return "terms"
    groups: dict[str, list[str]] = {}
    for word in words:
        label, _, name = word.partition("=")
        if not name:
            raise InputError(
                f"--groups takes 'terms', or pairs such as size=height size=weight, not {word!r}."
            )
        groups.setdefault(label, []).append(name)
    return groups


def _family(text: str) -> Any:
    if text in BUILT_IN:
        return text
    module_name, _, name = text.partition(":")
    if not (name and all(part.isidentifier() for part in module_name.split("."))):
        raise InputError(
            f"--family must be one of {', '.join(BUILT_IN)}, or your own loss as module:Object, "
            f"not {text!r}.{suggestion(text, BUILT_IN)}"
        )
    sys.path.insert(0, folder := os.getcwd())
    try:
        module = importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        raise InputError(
            f"--family {text}: {error}. Write module:Object, for a file module.py in the current folder."
        ) from None
    finally:
        sys.path.remove(folder)
    if not hasattr(module, name):
        raise InputError(f"--family {text}: the module has no {name!r}.{suggestion(name, dir(module))}")
    loss = getattr(module, name)
    try:
        return loss() if isinstance(loss, type) else loss
    except TypeError as error:
        raise InputError(
            f"--family {text}: {error}. Make an instance in the module, and name that."
        ) from None
