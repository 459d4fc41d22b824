"""The interface between a model and inference.

The posterior is the prior times one likelihood for each *part* of the data. A `Part` is that likelihood, in the owner
of those rows, and its subclasses add what some kinds of model can also give. A `Backend` makes the parts of one model.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from raybary.common.arrays import Floats, Integers
from raybary.errors import InputError
from raybary.inference.models.blocks import After, LikelihoodBlock, PredictiveBlock
from raybary.inference.models.data import Facts, PartData, Share
from raybary.inference.models.fitted import Fitted
from raybary.inference.settings import Start
from raybary.measures import About, Table
from raybary.owners.pool import Held, Owners

SOME_EFFECTS = 8  # with fewer elements that the rows look up, a model is treated as one with no groups
MANY_EFFECTS = 300  # with fewer, it is cheaper to send all of them to every owner
_NO_ROWS = "{}, and a hand-written model gives only a total. Write it in NumPyro, PyMC, Bambi or Stan."
_DIFFERENCE = 1e-4  # in standard deviations, once they are known


@dataclass(frozen=True, eq=False)
class PartDraws:
    """What a part's sampler gave, as a checkpoint stores it."""

    values: Floats
    names: tuple[str, ...]
    chains: tuple[int, ...]
    divergences: int
    checksum: str = ""
    """The model's, at the `test_points`."""
    masses: Floats | None = None
    notes: tuple[str, ...] = ()
    dimensions: dict[str, tuple[str, ...]] | None = None

    def table(self, label: str) -> Table:
        about = About(dimensions=self.dimensions or {})
        return Table(label, self.values, self.names, self.masses, self.chains, self.notes, about=about)

    def test_points(self) -> Floats:
        return self.values[np.linspace(0, len(self.values) - 1, 3).astype(np.int64)]

    def tried(self) -> dict[str, Any]:
        """The test points as JSON, to know the model again by."""
        return {"names": list(self.names), "values": self.test_points().tolist()}


class Wishes(NamedTuple):
    """The arguments of `fit` that bear on how the parts are made."""

    start: Start = "auto"
    effects: bool = False


class Columns(NamedTuple):
    names: list[str]
    """Those that `constrain` gives."""
    dimensions: dict[str, list[str]]
    left_out: list[str]
    """The variables that belong to rows, or to groups whose effects were not asked for."""


class Declared(NamedTuple):
    """What a library's model says before it is sampled. Its parts work in unconstrained space."""

    columns: Columns
    coordinates: list[str]
    anchor: Floats
    """A point where the density is finite."""
    effects: int
    """How many of the coordinates are group effects."""
    uses: Sequence[Integers] | None
    """Each part's coordinates, unless all the parts take all of them."""
    notes: Sequence[str] = ()
    fitted: Fitted | None = None
    prior_known: bool = True
    """False if an observation or a factor has no rows, since that may belong to the prior or to the likelihood."""


class Untrusted(Exception):
    """A log density cannot correct the draws. The message is a clause that says why, and then the remedy."""


class Part(ABC):
    @abstractmethod
    def log_likelihood(self, points: Floats) -> Floats:
        """(k,), at k points in the part's coordinates. Constants may be left out."""


class ModelPart(Part):
    """A model with one part's data. Its coordinates are the columns of its draws."""

    def __init__(self, data: PartData) -> None:
        self.data = data

    @abstractmethod
    def log_prior(self, points: Floats) -> Floats:
        """(k,). It is the same in every part."""

    @abstractmethod
    def log_densities(self, names: Sequence[str], points: Floats) -> Floats:
        """(2, k): the log prior and the log likelihood, or NaN where they fail. The points may be another model's."""

    @abstractmethod
    def checksum(self, names: Sequence[str], draws: Floats) -> str:
        """A hash of the model's values, at these draws if it needs some."""

    def checked(self, names: Sequence[str], draws: Floats) -> str:
        """The checksum, or an InputError that names the mistake that the model makes at these draws."""
        return self.checksum(names, draws)

    def graph(self) -> str:
        """A hash of all that the model computes, with its names and its data. Empty if it runs code that is opaque."""
        return ""

    def verify(self, points: Floats) -> None:
        """Raise an InputError if the parts do not add up to the whole model at these points."""

    def unnormalised(self) -> str:
        """Why its density's integral is not the evidence, as a clause. Empty if it is."""
        return "a hand-written model may leave out constants"

    def parameter_names(self) -> list[str]:
        """Those that the model declares with these data, if it declares any."""
        return []

    def select(self, names: Sequence[str]) -> None:
        """Take points with these columns from now on."""

    def constrain(self, points: Floats) -> Floats:
        """The result's columns at these points."""
        return points

    def facts(self) -> Facts:
        return self.data.facts()

    def data_fingerprint(self) -> str:
        return self.data.fingerprint()


@runtime_checkable
class HasSampler(Protocol):
    """A part with a sampler of its own. Any other is sampled through its gradient."""

    def sample(
        self, power: float, prior_power: float, seed: tuple[int, ...], target_accept: float | None
    ) -> PartDraws: ...


class DifferentiablePart(ModelPart):
    """The points of these methods are in unconstrained space, and the prior there has its Jacobian."""

    @abstractmethod
    def coordinate_names(self) -> list[str]: ...

    @abstractmethod
    def gradient(self, points: Floats, prior_power: float = 0) -> Floats:
        """(k, 1 + D): the log likelihood plus `prior_power` times the log prior, and then its gradient."""

    def summand(self, points: Floats, parts: int) -> Floats:
        """Like `gradient`, with such a power that all the parts' answers add up to the posterior's."""
        return self.gradient(points, 1 / parts)

    def log_density(self, points: Floats, prior_power: float) -> Floats:
        """(k,): the first column of `gradient`, which may be cheaper alone."""
        return self.gradient(points, prior_power)[:, 0]

    def curvature(self, point: Floats, factor: Floats, prior_power: float) -> Floats:
        """The negative Hessian in the basis of `factor`'s columns, by differences of the gradient."""
        gradients = self.gradient(np.vstack((point, point + _DIFFERENCE * factor.T)), prior_power)[:, 1:]
        changes = (gradients[0] - gradients[1:]) @ factor / _DIFFERENCE
        return (changes + changes.T) / 2

    def unconstrain(self, names: Sequence[str], draws: Floats) -> Floats:
        """From draws with these columns."""
        return draws

    def columns_at(self, names: Sequence[str], points: Floats) -> Floats:
        """The inverse, with NaN in the columns that the model does not know."""
        return points

    @abstractmethod
    def prior_and_jacobian(self, points: Floats) -> Floats:
        """(k, 2): the log prior in constrained space, and the log Jacobian. NaN if this part cannot give them."""


class Backend(ABC):
    """In the driver: one model, whatever it is written in."""

    sampler: Callable[..., Any] | None = None
    """The user's own code that samples a part."""
    differentiable = False
    """Whether its parts are `DifferentiablePart`s."""
    has_sampler = True
    """Whether its parts sample themselves. If our chains must, a part takes as many rounds as all the data."""
    holds_data = False
    """Whether it was built with its data, and takes none."""

    @abstractmethod
    def parts_to_combine(self, owners: Owners, shares: Sequence[Share]) -> Held[ModelPart]:
        """Parts that take draws in constrained space, as the user's own sampler wrote them."""

    @abstractmethod
    def parts_to_fit(
        self, owners: Owners, shares: Sequence[Share], wishes: Wishes
    ) -> tuple[Held[ModelPart], Declared | None]:
        """Parts that can sample, and what the model declares. All that can be checked before sampling is."""

    def likelihood_blocks(self, data: PartData, after: After, *, alone: bool) -> Sequence[LikelihoodBlock]:
        """In an owner, for one part of the fitted rows. It is `alone` if it has all of them."""
        raise InputError(_NO_ROWS.format("loo needs each row's log likelihood"))

    def predictive_blocks(self, data: PartData, after: After) -> Sequence[PredictiveBlock]:
        raise InputError(_NO_ROWS.format("predict needs each row's distribution"))

    def checksum_of_release_2(self, share: Share, left_out: Collection[str]) -> str:
        """In an owner: all that release 0.2 recorded of a library's model with this part."""
        return ""
