"""Reading Stata, SPSS and SAS files, whose columns have types, value labels and codes for missing."""

import datetime
import io
import struct
from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import pandas as pd
from pandas.io.stata import StataReader

from scorethin._base.errors import InputError
from scorethin._base.labels import Label

from .columns import missing_codes
from .options import ReadOptions, Usage, check_column_count, import_extra, listed

Labels = Mapping[str, Mapping[Any, str]]  # Each column's label for each code.


def read_labelled(
    data: bytes, file_format: str, options: ReadOptions, usage: Usage, notes: list[str]
) -> pd.DataFrame:
    frame, labels = (
        _read_stata(data) if file_format == "stata" else _read_other(data, file_format, usage, notes)
    )
    check_column_count(frame.shape[1])
    if frame.empty:
        raise InputError("It has no rows or no columns.")
    columns = {}
    for name in frame.columns:
        values = frame[name].mask(frame[name] == "") if frame[name].dtype.kind == "O" else frame[name]
        values, own = without_declared_missing(values, options), labels.get(name, {})
        values = values.mask(
            values.isin([c for c, label in own.items() if label in (options.na_values or ())])
        )
        codes = sorted(values.dropna().unique().tolist()) if own else []
        known = [own[code] for code in codes if code in own]
        if known and len(set(known)) == len(codes):
            levels = [own[code] if isinstance(code, str) else Label(own[code], code) for code in codes]
            places = pd.Categorical(values, categories=codes).codes
            values = pd.Series(pd.Categorical.from_codes(places, pd.Index(levels, dtype=object)))
        elif known and name in usage and values.dtype.kind in "iuf":
            examples = [f"{code:g} = {own[code]}" for code in codes if code in own]
            notes.append(
                f"Kept {name!r} as numbers, as its labels ({listed(examples)}) do not name each value once. "
                "List any code that means missing in --na-values."
            )
        columns[name] = values
    return pd.DataFrame(columns)


def without_declared_missing(values: "pd.Series[Any]", options: ReadOptions) -> "pd.Series[Any]":
    if not options.na_values or values.dtype.kind not in "iufO":
        return values
    declared = [*options.na_values, *missing_codes(options)]
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_categories([level for level in values.cat.categories if level in declared])
    return values.mask(values.isin(declared))


def _read_stata(data: bytes) -> tuple[pd.DataFrame, Labels]:
    try:
        with StataReader(io.BytesIO(data), convert_categoricals=False) as reader:
            frame = cast("Any", reader).read()
            label_sets = reader.value_labels()
            # pandas has no public link from a column to its labels, and its own conversion
            # turns a measurement with one labelled code into a factor.
            set_names = vars(reader)["_lbllist"]
    except (ValueError, struct.error, EOFError, LookupError, StopIteration, OverflowError) as error:
        raise InputError(f"The Stata file is damaged or cut short ({error}). Save it again.") from None
    return frame, {name: label_sets.get(own, {}) for name, own in zip(frame.columns, set_names, strict=True)}


def _read_other(data: bytes, file_format: str, usage: Usage, notes: list[str]) -> tuple[pd.DataFrame, Labels]:
    readstat = import_extra("pyreadstat", file_format, file_format.upper())
    try:
        if file_format == "sas":
            read = readstat.read_xport if data.startswith(b"HEADER") else readstat.read_sas7bdat
            frame, about = read(io.BytesIO(data))
        elif data.startswith(b"$FL"):
            frame, about = readstat.read_sav(io.BytesIO(data), user_missing=True)
        else:
            frame, about = readstat.read_por(io.BytesIO(data))
    except (readstat.ReadstatError, readstat.PyreadstatError, ValueError, OverflowError) as error:
        raise InputError(
            f"The {file_format.upper()} file is damaged or cut short ({error}). Save it again."
        ) from None
    masked = []
    for name in frame.columns:
        first = next(iter(frame[name].dropna()), None)
        if isinstance(first, datetime.date):
            frame[name] = frame[name].astype("datetime64[us]")
        elif isinstance(first, datetime.time):
            frame[name] = pd.to_timedelta(frame[name].map(str, na_action="ignore"))
        elif name in about.missing_ranges:
            spans = about.missing_ranges[name]
            found = np.any([frame[name].between(span["lo"], span["hi"]) for span in spans], axis=0)
            frame[name] = frame[name].mask(found)
            masked += [name] * bool(found.any() and name in usage)
    if masked:
        notes.append(f"Read the codes that the file declares missing as missing: {listed(masked)}.")
    return frame, about.variable_value_labels
