"""The result of `combine` and `fit`."""

from dataclasses import dataclass, field
from typing import Any

from raybary.common.arrays import Floats
from raybary.interface.results.base import Result
from raybary.storage import formats


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Result):
    """Draws that stand for the posterior given all the data.

    Attributes:
        draws: (size, D) float64, in a random order.
        names: The D parameters' names.
        warnings: Reasons to doubt it, as sentences.
        disagreement: How much the subsets' means differ. It is near 1 if they differ by chance alone.
        accuracy: For each parameter of the `reference`, 1 − ½∫|q − p| against it. Empty if there was none.
        correction: Where the log densities that corrected the draws came from: "model", "stored" or "none".
        effective_size: How many independent draws the corrected ones are worth, up to `size`. None if uncorrected.
        converged: Whether the barycenter stopped by `tolerance`, and not by `iterations`.
        history: A record of each of the barycenter's rounds. The other methods have none.

    Example:
        >>> subsets = np.random.default_rng(0).normal(size=(4, 1000, 2))
        >>> posterior = raybary.combine(list(subsets), likelihood="powered", size=100)
        >>> posterior.draws.shape, posterior.names, posterior.warnings
        ((100, 2), ['x1', 'x2'], [])
    """

    _kind, _rows = "posterior", "draws"

    draws: Floats
    disagreement: float
    accuracy: dict[str, float]
    correction: str = "none"
    effective_size: float | None = None
    _moves: dict[str, float] = field(default_factory=dict)  # of each mean by the correction, in standard deviations

    def to_arviz(self) -> Any:
        """Return the draws as one ArviZ chain, with vectors and matrices in their own shapes.

        Raises:
            InputError: ArviZ is not installed.

        Example:
            >>> subsets = [{"beta": draws} for draws in np.random.default_rng(0).normal(size=(4, 1000, 2))]
            >>> raybary.combine(subsets, likelihood="powered", size=100).to_arviz().posterior["beta"].shape
            (1, 100, 2)
        """
        return formats.to_arviz(self.draws, self.names, self._origin.dimensions)

    def __repr__(self) -> str:
        size, dimension = self.draws.shape
        return f"<Posterior of {size:,} draws of {dimension} parameters, with {len(self.warnings)} warnings>"
