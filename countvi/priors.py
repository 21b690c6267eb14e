"""What the user may say about the priors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from numbers import Real

import numpy as np

from countvi.arrays import Array


@dataclass(frozen=True)
class Priors:
    """The priors of a fit. A field left at `None` takes a weak default that is free of units.

    Parameters
    ----------
    sigma_beta
        Standard deviation of independent, zero-mean Normal priors on the fixed effects, in the
        units of their columns.
    s_sigma
        Scale of the Half-Cauchy prior on each standard deviation, and of the Huang-Wand prior on
        each covariance matrix, in the units that they are reported in.
    kappa_scale
        Makes the prior mass of each atom, on a geometric grid, proportional to
        exp(-κ / kappa_scale). The default suits the family: for ``"negbin"``, 100 times the mean
        count, and at least 100.
    kappa_atoms
        The values that κ may take. One value fixes κ. By default a grid covers the posterior.
    kappa_probs
        The prior probability of each of `kappa_atoms`, in place of `kappa_scale`.
    coefficients
        A Normal prior, as ``(mean, sd)``, for each fixed effect named here, as in
        ``{"trt[T.b]": (0, 0.35)}``. The other effects keep their prior, given these.
    """

    sigma_beta: float | None = None
    s_sigma: float | None = None
    kappa_scale: float | None = None
    kappa_atoms: Sequence[float] | Array | float | None = None
    kappa_probs: Sequence[float] | Array | None = None
    coefficients: Mapping[str, tuple[float, float]] | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        if self.coefficients is not None:
            self._check_coefficients()
        for name in ("sigma_beta", "s_sigma", "kappa_scale"):
            value = getattr(self, name)
            if value is None:
                continue
            if (
                isinstance(value, bool)
                or not isinstance(value, Real)
                or not 0 < float(value) < np.inf
            ):
                raise ValueError(
                    f"{name} must be a positive, finite number or None, not {value!r}."
                )
            object.__setattr__(self, name, float(value))
        if self.kappa_atoms is not None:
            self._check_atoms()
        elif self.kappa_probs is not None:
            raise ValueError("kappa_probs needs kappa_atoms: give the atoms that they belong to.")

    def _check_coefficients(self) -> None:
        if not isinstance(self.coefficients, Mapping):
            raise ValueError(
                "coefficients must be a dict of (mean, sd) by name, as in {'x': (0, 1)}."
            )
        checked = {}
        for name, prior in self.coefficients.items():
            pair = _vector(f"coefficients[{name!r}]", prior).tolist()
            if not isinstance(name, str) or len(pair) != 2 or pair[1] <= 0:
                raise ValueError(
                    f"coefficients[{name!r}] must be a mean and a positive sd, under the effect's "
                    f"name in params, not {prior!r}."
                )
            checked[name] = tuple(pair)
        object.__setattr__(self, "coefficients", checked)

    def _check_atoms(self) -> None:
        """Store atoms and probabilities as tuples, in increasing order of the atoms."""
        atoms = _vector("kappa_atoms", self.kappa_atoms)
        if (atoms <= 0).any() or np.unique(atoms).size < atoms.size:
            raise ValueError("kappa_atoms must be positive and distinct.")
        order = np.argsort(atoms)
        object.__setattr__(self, "kappa_atoms", tuple(atoms[order].tolist()))
        if self.kappa_probs is None:
            return
        if self.kappa_scale is not None:
            raise ValueError("kappa_probs and kappa_scale both set the prior of κ: give only one.")
        probs = _vector("kappa_probs", self.kappa_probs)
        if probs.size != atoms.size or (probs < 0).any() or probs.sum() == 0:
            raise ValueError(
                f"kappa_probs must be {atoms.size} non-negative numbers, one for each of "
                "kappa_atoms, and not all zero."
            )
        object.__setattr__(self, "kappa_probs", tuple(probs[order].tolist()))


def by_position(priors: Priors, names: Sequence[str]) -> dict[int, tuple[float, float]]:
    """`priors.coefficients`, by their places among a model's fixed effects."""
    for name in priors.coefficients or {}:
        if name not in names:
            near = get_close_matches(name, names, n=5, cutoff=0)
            raise ValueError(
                f"Priors(coefficients=) names {name!r}, which is not among the model's fixed "
                f"effects, or was dropped as aliased. The nearest are {near}."
            )
    return {names.index(name): prior for name, prior in (priors.coefficients or {}).items()}


def _vector(name: str, values: object) -> Array:
    try:
        vector = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a list of numbers, not {values!r}.") from None
    if vector.ndim != 1 or vector.size == 0 or not np.isfinite(vector).all():
        raise ValueError(f"{name} must be a flat, non-empty list of finite numbers.")
    return vector
