"""In an owner: its piece of a library's model, in the library's unconstrained coordinates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.models.data import Facts
from raybary.inference.models.hand_written import digest
from raybary.inference.models.part import DifferentiablePart, PartDraws
from raybary.inference.models.programs.nuts import CHAINS, run_chains
from raybary.inference.models.programs.pieces import Piece, Prior
from raybary.inference.models.programs.program import Weights
from raybary.storage.formats.columns.names import listing


@dataclass(eq=False)
class ProgramPart(DifferentiablePart):
    piece: Piece
    start: Floats
    """Of the piece's coordinates, where its density is finite."""
    names: Sequence[str] = ()
    """Of the coordinates, if it has them all."""
    variables: Piece | None = None
    """Those of the result. Only the first part needs them, unless the parts are sampled."""
    rows: int | None = None
    fingerprints: tuple[str, str] = ("", "")
    """Of the data, and of the model's graph."""
    effects: bool = False
    prior: Prior | None = None
    """Only the first part needs it."""
    _prepared: tuple[float, Callable[[Floats], Floats]] | None = None

    def gradient(self, points: Floats, prior_power: float = 0) -> Floats:
        if self._prepared is None or self._prepared[0] != prior_power:
            weights = self._weights(1, prior_power)
            self._prepared = (prior_power, self.piece.program.gradients(weights, self.piece.width))
        return self._prepared[1](points)

    def log_density(self, points: Floats, prior_power: float) -> Floats:
        return self.piece.program.totals(self.piece.filled(points), self._weights(1, prior_power))

    def log_likelihood(self, points: Floats) -> Floats:
        return self.piece.program.totals(self.piece.filled(points), self.piece.likelihood)

    def log_prior(self, points: Floats) -> Floats:
        return self.piece.program.totals(self.piece.filled(points), self.piece.prior)

    def prior_and_jacobian(self, points: Floats) -> Floats:
        if self.prior is None or (piece := self.prior.piece) is None:
            return np.full((len(points), 2), np.nan)
        return np.column_stack([piece.program.totals(points, weights) for weights in (piece.prior, piece.likelihood)])

    def unnormalised(self) -> str:
        return unnormalised(self.prior.unnormalised if self.prior else ())

    def sample(self, power: float, prior_power: float, seed: tuple[int, ...], target_accept: float | None) -> PartDraws:
        """The Jacobian shares the prior's power, so that the parts multiply to the posterior in these coordinates."""
        weights = self._weights(power, prior_power)
        points, divergences = run_chains(
            self.piece.program, weights, self.start, seed, target_accept, effects=self.effects
        )
        chains = (len(points) // CHAINS,) * CHAINS
        return PartDraws(points, tuple(self.names), chains, divergences, self.checksum((), points))

    def constrain(self, points: Floats) -> Floats:
        assert self.variables is not None
        values = self.variables.program.outputs(self.variables.filled(points))
        return np.hstack([value.reshape(len(points), -1) for value in values])

    def log_densities(self, names: Sequence[str], points: Floats) -> Floats:
        if len(names) <= self.piece.coordinates.max():
            return np.full((2, len(points)), np.nan)
        return np.array([self.log_prior(points), self.log_likelihood(points)])

    def checksum(self, names: Sequence[str], draws: Floats) -> str:
        return self.graph() or digest(self.gradient(self.start * np.array([[1], [0.5], [-2], [5]]), 1)[:, 0])

    def coordinate_names(self) -> list[str]:
        return list(self.names)

    def facts(self) -> Facts:
        return Facts(self.rows, None)

    def data_fingerprint(self) -> str:
        return self.fingerprints[0]

    def graph(self) -> str:
        return self.fingerprints[1]

    def _weights(self, power: float, prior_power: float) -> Weights:
        pairs = zip(self.piece.likelihood, self.piece.prior, strict=True)
        return [np.asarray(power * likelihood + prior_power * prior) for likelihood, prior in pairs]


def unnormalised(sites: Sequence[str]) -> str:
    clause = (
        f"the density of {listing(sites)} is improper, or may lack a constant, as that of a factor or an ordering does"
    )
    return clause if sites else ""
