"""The result of `transport`."""

from dataclasses import dataclass, field

from scipy.sparse import csr_array

from raybary.common.arrays import Floats


@dataclass(frozen=True, eq=False)
class Transport:
    """The optimal transport from m points to a measure of n points.

    Attributes:
        cost: W2².
        potentials: (m,): the paper's φ. Mass goes from y only to the points x_i where ‖y − x_i‖² − φ_i is least.
        gap: `cost` less the dual value of `potentials`. It is zero but for rounding, which proves the plan optimal.
        plan: (m, n) SciPy sparse array. Its rows sum to the points' masses, and its columns to the measure's.

    Example:
        >>> moved = raybary.transport([0.0], [-1.0, 1.0])
        >>> moved.cost, moved.gap, moved.plan.shape
        (1.0, 0.0, (1, 2))
    """

    cost: float
    potentials: Floats = field(repr=False)
    gap: float
    plan: csr_array = field(repr=False)
