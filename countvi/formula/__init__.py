"""Formula text into terms. Nothing here sees data, and nothing here runs code."""

from countvi.formula.expression import Expression
from countvi.formula.parser import parse
from countvi.formula.terms import Bar, Formula, SmoothTerm, Term

__all__ = ["Bar", "Expression", "Formula", "SmoothTerm", "Term", "parse"]
