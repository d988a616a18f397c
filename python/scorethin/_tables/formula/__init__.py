"""Formulas: from text and a table to a model matrix.

syntax and variable parse the text; table reads the data; learning fixes the levels and transforms
in an encoder; the encoder fills the matrix. formulaic supplies the grammar, contrasts and bases.
"""

from .coding import spanned_columns
from .encoder import Encoder
from .learning import build_frame
from .names import columns_of, quote
from .syntax import mentions

__all__ = ["Encoder", "build_frame", "columns_of", "mentions", "quote", "spanned_columns"]
