"""What the user asked of `combine`, checked before any file is read."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal, Self, get_args

import numpy as np

from raybary.common.arrays import Floats
from raybary.common.checks import column_name, one_of, point_count, ranges_in
from raybary.errors import InputError

Likelihood = Literal["powered", "plain", "separate", "imputed"]
Method = Literal["barycenter", "consensus", "pie", "swiss", "pooled"]
MomentRule = Literal["product", "barycenter"]
Start = Literal["auto", "mode", "parts"]
DensitySource = Literal["model", "stored", "none"]
Correction = Literal["auto", "model", "stored", "none"]
Interval = tuple[float | None, float | None]

_CONVENTIONS = (
    "Set likelihood (--likelihood) by one question: what did you change in the model for each run? "
    "Nothing: likelihood='separate'. "
    "The prior, which was raised to the power 1/N as in consensus Monte Carlo: likelihood='plain'. "
    "The likelihood, which was raised to the power N as in WASP: likelihood='powered'. "
    "Nothing, and each run saw all the rows in one imputed copy of the data: likelihood='imputed'. "
    "The draws cannot tell which, and a wrong guess can make every interval wrong by √N."
)


@dataclass(frozen=True, kw_only=True)
class Settings:
    likelihood: Likelihood
    size: int | None
    """How many draws to return. None leaves it to the number of parameters."""
    subset_sizes: tuple[float, ...]
    parameters: tuple[str, ...] | None
    bounds: dict[str, Interval]
    method: Method
    moments: MomentRule
    reference: str | None
    """Its fingerprint."""
    correction: Correction = "auto"
    model: bool = False
    """Whether one is used. What it computes goes into the inputs' fingerprints."""
    weight_column: str | None = None
    burn_in: float = 0
    prior: str | None = None
    """The fingerprint of the one that the user gave."""
    periodic: Mapping[str, tuple[float, float]] | None = None
    fitted: bool = False
    """Whether `fit` sampled the subsets. Its user has no say in how, and needs other advice."""

    def checked(self, count: int) -> Self:
        """From the arguments as given to the settings for `count` subsets, or an InputError."""
        if self.likelihood is None:
            raise InputError(_CONVENTIONS)
        if not isinstance(self.likelihood, str) or self.likelihood not in get_args(Likelihood):
            raise InputError(f"likelihood cannot be {self.likelihood!r}. {_CONVENTIONS}")
        one_of("method", self.method, Method)
        if one_of("moments", self.moments, MomentRule) != "product" and self.method != "barycenter":
            raise InputError(f"moments applies to method='barycenter' only. Leave it out with method={self.method!r}.")
        if one_of("correction", self.correction, Correction) == "model" and not self.model:
            raise InputError("correction='model' needs the model and its data. Give model and data (--model, --data).")
        self._check_prior()
        size = None if self.size is None else point_count("size", self.size)
        return replace(
            self,
            size=size,
            subset_sizes=_subset_sizes(self.subset_sizes, count),
            bounds=_bounds(self.bounds),
            method=self._method_for_imputations() if self.likelihood == "imputed" else self.method,
            weight_column=column_name("weight_column", self.weight_column),
            burn_in=_burn_in(self.burn_in),
            periodic=ranges_in("periodic", self.periodic),
            model=self.model and self.correction in ("auto", "model"),
        )

    def _check_prior(self) -> None:
        if self.likelihood == "separate" and not self.multiplies:
            raise InputError(
                "With likelihood='separate', only the default method counts the prior once. "
                "Leave out method and moments."
            )
        if self.prior is not None and self.likelihood != "separate":
            raise InputError(
                f"prior is for runs that each had all of it, which likelihood={self.likelihood!r} does not describe. "
                "Set likelihood='separate', or leave prior out."
            )
        if self.prior is not None and self.model:
            raise InputError("The model has its own prior. Leave out prior, or the model and its data.")

    def _method_for_imputations(self) -> Method:
        corrected = self.correction == "stored" or (self.model and self.correction != "none")
        if corrected or self.method not in ("barycenter", "pooled") or self.moments != "product":
            raise InputError(
                "With likelihood='imputed' the answer is the mixture of the runs, which needs no other method and no "
                "correction. Leave out method, moments, correction and model."
            )
        return "pooled"

    @property
    def weights(self) -> Floats:
        """λ_j = n_j / n."""
        return np.array(self.subset_sizes) / sum(self.subset_sizes)

    @property
    def narrowing(self) -> Floats:
        """What each subset's spread is multiplied by to be about the full posterior's."""
        return np.sqrt(self.weights / self.exponents)

    @property
    def unpowered(self) -> bool:
        """Whether each subset had its likelihood as it is."""
        return self.likelihood in ("plain", "separate")

    @property
    def exponents(self) -> Floats:
        """The full posterior is the product of the subsets' densities to these powers, if they share out the prior."""
        return np.ones(len(self.subset_sizes)) if self.unpowered else self.weights

    def powers(self, subset: int) -> tuple[float, float]:
        """Of the likelihood and of the prior, in the density that a subset was sampled from."""
        weight = float(self.weights[subset])
        return (1.0 if self.unpowered else 1 / weight), (weight if self.likelihood == "plain" else 1.0)

    @property
    def multiplies(self) -> bool:
        """Whether the result takes its moments from the product of the subsets, as it does by default."""
        return self.method == "barycenter" and self.moments == "product"

    def advice(self, for_combine: str, for_fit: str) -> str:
        """A message names only what its caller can change."""
        return for_fit if self.fitted else for_combine

    def size_for(self, dimension: int) -> int:
        """By default, whole thousands, and at least two draws for each parameter."""
        return self.size or 1000 * math.ceil(dimension / 500)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and not math.isnan(value)


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _burn_in(burn_in: Any) -> float:
    if not _is_number(burn_in) or not 0 <= burn_in < math.inf or (burn_in > 1 and burn_in % 1):
        raise InputError(f"burn_in must be a whole number of draws, or a share under 1 such as 0.25, not {burn_in!r}.")
    return float(burn_in) if burn_in % 1 else int(burn_in)


def _subset_sizes(sizes: Any, count: int) -> tuple[float, ...]:
    if sizes is None:
        return (1.0,) * count
    sizes = _listed(sizes)
    if len(sizes) != count:
        raise InputError(
            f"subset_sizes has {len(sizes)} entries for {count} subsets. Give each subset's number of data rows."
        )
    for size in sizes:
        if not _is_number(size) or not 0 < size < math.inf:
            raise InputError(f"subset_sizes holds {size!r}. Give each subset's number of data rows, above zero.")
    return tuple(map(float, sizes))


def _bounds(bounds: Any) -> dict[str, Interval]:
    if bounds is None:
        return {}
    if not isinstance(bounds, Mapping) or not all(isinstance(name, str) for name in bounds):
        raise InputError(f"bounds must map names to pairs, such as {{'sigma': (0, None)}}, not {bounds!r}.")
    return {name: _interval(name, pair) for name, pair in bounds.items()}


def _interval(name: str, pair: Any) -> Interval:
    ends = _listed(pair)
    if len(ends) != 2 or not all(end is None or _is_number(end) for end in ends):
        raise InputError(f"The bounds of {name!r} must be (lower, upper), with None for no bound, not {pair!r}.")
    lower = -math.inf if ends[0] is None else float(ends[0])
    upper = math.inf if ends[1] is None else float(ends[1])
    if lower >= upper:
        raise InputError(f"The bounds of {name!r} are {pair!r}. Give the lower one first, and make it the smaller.")
    return (lower if math.isfinite(lower) else None, upper if math.isfinite(upper) else None)
