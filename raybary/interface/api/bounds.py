"""`lower_bound`: how low the objective of any barycenter can be."""

import math
import os
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike

from raybary.common.checks import point_count, ranges_in
from raybary.common.options import Dense, RunOptions
from raybary.errors import InputError, warn
from raybary.interface.api import inputs
from raybary.interface.api.arguments import DARK, as_points, measure_weights, with_run_options
from raybary.interface.api.periodic import Ranges, cut_in_owners, not_proven
from raybary.interface.api.run import Run
from raybary.interface.results import Barycenter
from raybary.measures import Circles, Lattice, Sampler, Table, sides_of
from raybary.optimal_transport.balance.periodic import potentials_on_circles
from raybary.optimal_transport.balance.transport import solve_transport
from raybary.owners.calls import bind
from raybary.owners.loading import as_atoms
from raybary.owners.owner import Owner
from raybary.owners.parcels import Parcel, lend
from raybary.owners.protocol import Transform


class _Atoms(NamedTuple):
    table: Table
    radius: float
    """W2 from a grid to its cells' centres."""


@with_run_options
def lower_bound(
    measures: Iterable[Any] | str | os.PathLike[str],
    *,
    weights: ArrayLike | None = None,
    columns: Sequence[str] | None = None,
    weight_column: str | None = None,
    dense: Dense = DARK,
    periodic: Ranges | None = None,
    **run: Unpack[RunOptions],
) -> float:
    """Return a number that the `objective` of no barycenter of these measures is below, whatever its size.

    It is the sum over the pairs of measures of λ_j λ_k W2²(μ_j, μ_k). For two measures it is the optimum itself.

    Args:
        measures: As for `barycenter`, but none may be a sampler.
        weights: (N,), in any unit. By default they are equal.
        columns: The names of the columns that are coordinates. By default all are, but for `weight`.
        weight_column: The column that holds the masses, such as a histogram's "counts", in the tables that have it.
        dense: Which pixels of a picture are heavy: the "dark" ones, or the "light" ones.
        periodic: Columns that lie on a circle, and their ranges: {"lon": (-180, 180)}.

    Returns:
        The bound.

    Raises:
        InputError: An argument or an input is bad, or is a sampler.
        RunError: The run failed, for example because storage was lost.

    Example:
        >>> measures = [[0.0, 2.0], [10.0, 14.0]]
        >>> round(raybary.lower_bound(measures), 9), raybary.barycenter(measures, size=2).objective
        (30.5, 30.5)

    References:
        von Lindheim, "Simple Approximative Algorithms for Free-Support Wasserstein Barycenters", arXiv:2203.05267.
    """
    if run["out"] is not None:
        raise InputError("lower_bound returns one number, and stores nothing. Leave out out.")
    sources, use = (
        inputs.labelled(measures, "measures", run["storage_options"]),
        as_points(columns, weight_column, dense),
    )
    shares, ranges = measure_weights(weights, [label for label, _ in sources]), ranges_in("periodic", periodic)
    with Run(Barycenter, None, run) as running:
        running.read(inputs.assign(sources, run, use))
        owners = running.owners
        inputs.refuse_unused_weight_column(use, owners.descriptions)
        names, transforms = inputs.common_columns(owners.descriptions)
        if ranges and any(one.frame for one in owners.descriptions):
            raise InputError("With periodic, lower_bound takes no grids. Give the cells' centres and their masses.")
        circles = cut_in_owners(owners, names, ranges)
        parcels, terms = lend(owners, [partial(_atoms, transform) for transform in transforms]), []
        rounds = _rounds(np.flatnonzero(shares).tolist())
        for number, pairs in enumerate(rounds, 1):
            running.update(f"Transports between the measures: round {number:,} of {len(rounds):,}")
            calls = {j: partial(_least_cost, transforms[j], parcels[k], circles) for j, k in pairs.items()}
            costs = owners.call({j: bind(Owner.with_measure, call) for j, call in calls.items()})
            if np.isnan(costs).any():
                raise not_proven(names, circles)
            terms += [shares[j] * shares[k] * cost for (j, k), cost in zip(pairs.items(), costs, strict=True)]
    warn(*dict.fromkeys(inputs.notes_of(owners.descriptions)))
    return math.fsum(terms)


def _rounds(measures: Sequence[int]) -> list[dict[int, int]]:
    """Every pair once. In a round, each owner takes the measure that lies one step further round a ring."""
    count = len(measures)
    return [
        {measures[j]: measures[(j + step) % count] for j in range(step if 2 * step == count else count)}
        for step in range(1, count // 2 + 1)
    ]


def _atoms(transform: Transform, measure: Table | Sampler) -> _Atoms:
    table = as_atoms(measure, "a bound that is certain")
    table = (transform(table) if transform else table).checked("columns")
    grid = measure.source.grid if isinstance(measure, Sampler) and isinstance(measure.source, Lattice) else None
    radius = float(np.linalg.norm(sides_of(grid))) / 12**0.5 if grid else 0.0
    rows = slice(None) if table.masses is None else table.masses > 0
    return _Atoms(
        Table(table.label, table.values[rows], masses=None if table.masses is None else table.masses[rows]), radius
    )


def _least_cost(transform: Transform, parcel: Parcel[_Atoms], circles: Circles, measure: Table | Sampler) -> float:
    """At most W2² between the two, with rounding allowed for. NaN if the circles leave it unproven."""
    few, many = sorted((_atoms(transform, measure), parcel.open()), key=lambda atoms: len(atoms.table.values))
    point_count(f"The number of points in {few.table.label} or in {many.table.label}", len(few.table.values))
    solved = solve_transport(few.table, many.table, 1)
    if potentials_on_circles(few.table.values, many.table.values, solved, circles) is None:
        return math.nan
    cost = max(solved.cost - solved.rounding, 0.0)
    if not (radii := few.radius + many.radius):
        return cost
    # The means separate exactly, and the triangle inequality bounds the rest.
    first, second = (np.average(atoms.table.values, 0, atoms.table.masses) for atoms in (few, many))
    apart = min(float(np.sum((first - second) ** 2)), cost)
    return apart + max(math.sqrt(cost - apart) - radii, 0.0) ** 2
