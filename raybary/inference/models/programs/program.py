"""A model with its data, whatever library it is written in."""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from raybary.common.arrays import Floats, Integers, Mask
from raybary.errors import InputError

Shape = tuple[int, ...]


class Role(Enum):
    PRIOR = auto()
    JACOBIAN = auto()
    OBSERVED = auto()  # or a factor


class Layout(dict):
    """Arrays that lie one after another in a vector: for each key, their positions in their own shape."""

    def __init__(self, shapes: Mapping[Any, Shape]) -> None:
        self.size = 0
        for key, shape in shapes.items():
            self[key] = self.size + np.arange(math.prod(shape)).reshape(shape)
            self.size += math.prod(shape)

    def mask(self, keys: Iterable[object]) -> Mask:
        mask = np.zeros(self.size, bool)
        for key in keys:
            mask[self[key]] = True
        return mask


class Variable(NamedTuple):
    """A parameter or a deterministic site, as the user sees it."""

    shape: Shape
    dimensions: tuple[str, ...]
    labels: tuple[Sequence[object], ...]  # along each axis


class Target(NamedTuple):
    """What NUTS samples: the weighted terms, at `base` plus `root` times its position on the `free` coordinates."""

    weights: Floats
    base: Floats
    free: Integers
    root: Floats  # a matrix, or its diagonal

    def points(self, positions: Floats) -> Floats:
        points = np.tile(self.base, (len(positions), 1))
        points[:, self.free] += positions @ self.root.T if self.root.ndim == 2 else positions * self.root
        return points

    def pull_back(self, gradient: Floats) -> Floats:
        """From a gradient at a point to the gradient at its position."""
        return gradient[self.free] @ self.root if self.root.ndim == 2 else gradient[self.free] * self.root


class NutsOptions(NamedTuple):
    warm_up: int
    draws: int
    dense: bool  # whether the mass matrix is
    target_accept: float


class Program(ABC):
    """The log density is the sum of many *terms*, one for each element of each site. Weights give them their powers.

    A point holds the library's unconstrained coordinates, or the parameters themselves if `constrained` was asked for.
    """

    coordinates: Layout
    """By parameter."""
    sites: Layout
    """The terms, by (role, name)."""
    variables: dict[str, Variable]

    @abstractmethod
    def terms(self, points: Floats) -> Floats:
        """(k, terms)."""

    @abstractmethod
    def totals(self, points: Floats, weights: Floats) -> Floats:
        """(k,). A term of weight zero does not count, whatever its value."""

    @abstractmethod
    def gradient(self, point: Floats, weights: Floats) -> tuple[float, Floats]:
        """The total, and its gradient."""

    @abstractmethod
    def gradients(self, weights: Floats) -> Callable[[Floats], Floats]:
        """A function that gives the same for k points, as (k, 1 + D). It is called in every round."""

    @abstractmethod
    def unconstrained(self, points: Floats) -> Floats:
        """For a constrained program: the points in the library's unconstrained coordinates."""

    @abstractmethod
    def values(self, points: Floats, names: Sequence[str]) -> dict[str, Floats]:
        """Each of these variables, with the points along its first axis."""

    @abstractmethod
    def nuts(self, target: Target, start: Floats, options: NutsOptions, seed: int) -> tuple[Floats, int]:
        """One chain of the library's own sampler: its positions, and how many of its transitions diverged."""

    @abstractmethod
    def graph(self) -> str:
        """A hash of the computation and its data. Empty if it calls back into Python."""

    def having(self, *roles: Role) -> Mask:
        return self.sites.mask(site for site in self.sites if site[0] in roles)

    def prior_terms(self, factors: Sequence[object], effects: Sequence[str] = ()) -> Mask:
        """The terms that count once. The others, the group `effects`' priors among them, are the part's likelihood."""
        sites = (
            site for site in self.sites if site in factors or (site[0] is not Role.OBSERVED and site[1] not in effects)
        )
        return self.sites.mask(sites)

    def fingerprint(self) -> str:
        labels = [
            (name, axes, [list(map(str, axis)) for axis in labels])
            for name, (_, axes, labels) in self.variables.items()
        ]
        return (graph := self.graph()) and hash_of(graph, list(self.sites), labels)

    def point_of(self, numbers: Mapping[str, Floats]) -> Floats:
        """With these numbers for each parameter, repeated or cut to fit."""
        return np.concatenate([np.resize(numbers.get(name, 0.0), at.size) for name, at in self.coordinates.items()])


def hash_of(*items: object) -> str:
    contents = [
        (x.shape, x.dtype.str, hashlib.sha256(x.tobytes()).digest()) if isinstance(x, np.ndarray) else x for x in items
    ]
    return hashlib.sha256(repr(contents).encode()).hexdigest()


def refuse_discrete(name: str, mixture: str) -> InputError:
    return InputError(
        f"The model's parameter {name!r} is discrete, and NUTS needs continuous ones. Sum it out, as {mixture} does, "
        "or write a Model with a `sample` of your own."
    )
