"""What a formula says, before any data is seen."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

from countvi.formula.expression import Expression

# A product of variables. The empty product is the intercept.
Interaction: TypeAlias = tuple[Expression, ...]


@dataclass(frozen=True)
class SmoothCall:
    """One `s()`, `te()` or `ti()`. Options stay expressions, which may use `context=`."""

    variables: tuple[Expression, ...]
    by: Expression | None = None
    by_reading: str | None = None  # "factor" or "numeric" where the formula decides it
    k: Expression | None = None
    period: Expression | None = None
    mgcv_basis: str | None = None
    shows_period: bool = False
    function: str = "s"
    # For a spline within another term: how messages name it, and that term's default size.
    title: str | None = None
    default_k: int | None = None

    @property
    def name(self) -> str:
        if self.title:
            return self.title
        parts = [variable.name for variable in self.variables]
        if self.period and self.shows_period:
            parts.append(f"period={self.period.text}")
        name = f"{self.function}({','.join(parts)})"
        return name if self.by is None else f"{name}:{self.by.name}"

    @property
    def sketched(self) -> list[Interaction]:
        """The variables whose distinct values its knots come from: together, or one by one."""
        return [self.variables] if self.function == "s" else [(each,) for each in self.variables]


@dataclass(frozen=True)
class StructuredCall:
    """One `ar1(...)`, `rw(...)` or `bym2(...)`."""

    function: str
    variable: Expression  # the time, or the area
    by: Expression | None = None
    option: Expression | None = None  # a walk's order=, or the graph=

    @property
    def name(self) -> str:
        name = f"{self.function}({self.variable.name})"
        return name if self.by is None else f"{name}:{self.by.name}"

    @property
    def inputs(self) -> Interaction:
        return (self.variable, self.by) if self.by else (self.variable,)


@dataclass(frozen=True)
class Bar:
    """One `(effects | group)`, where the group is a variable or an interaction of several."""

    effects: tuple[Interaction, ...]
    group: Interaction
    correlated: bool
    curves: tuple[SmoothCall, ...] = ()


@dataclass(frozen=True)
class Formula:
    text: str
    response: Expression
    fixed: tuple[Interaction, ...]
    offsets: tuple[Expression, ...] = ()
    smooths: tuple[SmoothCall, ...] = ()
    bars: tuple[Bar, ...] = ()
    structured: tuple[StructuredCall, ...] = ()

    @cached_property
    def variables(self) -> list[Expression]:
        """What the fixed terms and the group effects multiply together, each once."""
        terms = [*self.fixed, *(term for bar in self.bars for term in bar.effects)]
        return list(dict.fromkeys(factor for term in terms for factor in term))

    @cached_property
    def splines(self) -> list[SmoothCall]:
        """The smooths, and the random curves."""
        return [*self.smooths, *(curve for bar in self.bars for curve in bar.curves)]

    @cached_property
    def groups(self) -> list[Interaction]:
        return list(dict.fromkeys(bar.group for bar in self.bars))


def interaction_name(term: Interaction) -> str:
    return ":".join(factor.name for factor in term)
