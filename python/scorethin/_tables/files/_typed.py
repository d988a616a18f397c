"""Reading Parquet and Stata, whose columns carry their own types."""

import io
import struct
from typing import Any, cast

import pandas as pd
from pandas.io.stata import StataReader

from scorethin._base.errors import InputError

from ._cells import EXACT_INTEGERS, parse_number
from ._header import repeated_names
from ._options import ReadOptions, Usage, check_column_count, import_extra, listed


def read_parquet(data: bytes, options: ReadOptions, usage: Usage, notes: list[str]) -> pd.DataFrame:
    arrow = import_extra("pyarrow", "parquet")
    parquet = import_extra("pyarrow.parquet", "parquet")
    try:
        file = parquet.ParquetFile(arrow.BufferReader(data))
        names = file.schema_arrow.names
        check_column_count(len(names))
        repeated = repeated_names(names, usage)
        # pandas stores an index without a name under this prefix.
        kept = [name for name in names if name not in repeated and not name.startswith("__index_level_")]
        table = file.read(columns=kept)
        frame: pd.DataFrame = table.to_pandas(ignore_metadata=True, date_as_object=False)
    except (arrow.ArrowException, OSError) as error:
        raise InputError(f"The Parquet file is damaged or cut short ({error}). Export it again.") from None
    frame.attrs["left_out"] = tuple(sorted(repeated))
    for field in table.schema:
        if arrow.types.is_decimal(field.type):
            frame[field.name] = frame[field.name].astype(float)
        elif arrow.types.is_boolean(field.type) and frame[field.name].hasnans:
            frame[field.name] = frame[field.name].astype("boolean")
        elif (
            arrow.types.is_integer(field.type)
            and frame[field.name].hasnans
            and frame[field.name].abs().max() >= EXACT_INTEGERS
        ):
            # As floats, long identifiers could merge.
            frame[field.name] = table[field.name].cast(arrow.string()).to_pandas()
    return _without_declared_missing(frame, options)


def read_stata(data: bytes, options: ReadOptions, usage: Usage, notes: list[str]) -> pd.DataFrame:
    try:
        with StataReader(io.BytesIO(data), convert_categoricals=False) as reader:
            frame = cast("Any", reader).read()
            label_sets = reader.value_labels()
            # pandas has no public link from a column to its labels, and its own conversion
            # turns a measurement with one labelled code into a factor.
            set_names = vars(reader)["_lbllist"]
    except (ValueError, struct.error, EOFError, LookupError, StopIteration, OverflowError) as error:
        raise InputError(f"The Stata file is damaged or cut short ({error}). Save it again.") from None
    for name in frame.columns:
        if frame[name].dtype.kind == "O":
            frame[name] = frame[name].mask(frame[name] == "")  # Stata's missing string
    frame = _without_declared_missing(frame, options)
    for name, set_name in zip(list(frame.columns), set_names, strict=True):
        labels = cast("dict[int, str]", label_sets.get(set_name, {}))
        codes = sorted(frame[name].dropna().unique()) if labels else []
        known = [labels[code] for code in codes if code in labels]
        if known and len(set(known)) == len(codes):
            frame[name] = pd.Categorical(frame[name], categories=codes).rename_categories(labels)
        elif known and name in usage:
            examples = [f"{code:g} = {labels[code]}" for code in codes if code in labels]
            notes.append(
                f"Kept {name!r} as numbers, as its labels ({listed(examples)}) do not name each value once. "
                "List any code that means missing in --na-values."
            )
    return _without_declared_missing(frame, options)


def _without_declared_missing(frame: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    if frame.empty:
        raise InputError("It has no rows or no columns.")
    if not options.na_values:
        return frame
    numbers = [code for text in options.na_values if (code := parse_number(text, ".")) is not None]
    for name, values in list(frame.items()):
        if values.dtype.kind in "iufO" and (found := values.isin([*options.na_values, *numbers])).any():
            values = values.mask(found)
            frame[name] = values.cat.remove_unused_categories() if values.dtype == "category" else values
    return frame
