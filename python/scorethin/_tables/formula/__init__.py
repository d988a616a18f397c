"""Formulas: from text and a table to a model matrix.

syntax and variable parse the text; table reads the data; learning fixes the levels and transforms
in an encoder; the encoder fills the matrix. formulaic supplies the grammar, contrasts and bases.
"""

from .encoder import Encoder
from .frame import ModelFrame, build_frame, frame_with
from .learning import Survey, survey
from .mentions import mentions
from .names import columns_of, quote

__all__ = [
    "Encoder",
    "ModelFrame",
    "Survey",
    "build_frame",
    "columns_of",
    "frame_with",
    "mentions",
    "quote",
    "survey",
]
