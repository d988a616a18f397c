"""A value label that remembers its code."""

from typing import Self


class Label(str):
    """Text as a factor's level, and its code where a number is needed."""

    code: float

    def __new__(cls, text: str, code: float) -> Self:
        label = super().__new__(cls, text)
        label.code = code
        return label

    def __float__(self) -> float:
        return float(self.code)

    def __getnewargs__(self) -> tuple[str, float]:  # type: ignore[override]
        return str(self), self.code
