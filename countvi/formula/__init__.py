"""Formula text into terms. Nothing here sees data, and nothing here runs code."""

from countvi.formula.expression import Expression
from countvi.formula.formula import Bar, Formula, Interaction, SmoothCall, StructuredCall
from countvi.formula.parser import parse

__all__ = ["Bar", "Expression", "Formula", "Interaction", "SmoothCall", "StructuredCall", "parse"]
