"""Group effects, integrated out. That gives a part's likelihood of the shared parameters alone.

The effects fall into *blocks* that no term joins, usually one for each group. All are integrated at once, each by
Gauss-Hermite quadrature around its own peak. One node is Laplace's method, which is exact for a linear Gaussian model.
"""

import itertools
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from raybary.common.arrays import Floats, Integers, Mask
from raybary.inference.models.programs.probes import links
from raybary.inference.models.programs.program import Program

LARGEST_BLOCK = 6
_ORDERS = (1, 3, 5, 7, 11, 17, 25, 41, 61)
_MOST_NODES, _MOST_CHECKED = 350, 5000
_STEPS, _SETTLED = 30, 0.1
_NUMBERS_AT_ONCE = 2**21


@dataclass(frozen=True, eq=False)
class Blocks:
    members: Integers
    """(G, q): each block's coordinates, and -1 where it has fewer than the largest."""
    sums: csr_array
    """(G, terms): each block's terms."""
    idle: Mask
    """The terms of effects that no row uses. They integrate to 1, and need no sampling."""

    @classmethod
    def of(cls, program: Program, point: Floats, local: Integers, likelihood: Mask, ignored: Mask) -> Self:
        coordinates, terms = links(program, point, local)
        coordinates, terms = coordinates[~ignored[terms]], terms[~ignored[terms]]
        size = len(point) + program.sites.size
        graph = csr_array((np.ones(len(terms)), (coordinates, len(point) + terms)), shape=(size, size))
        of_coordinates, of_terms = np.split(connected_components(graph, directed=False)[1], [len(point)])
        used = np.unique(of_terms[terms[likelihood[terms]]])
        held, summed = np.flatnonzero(np.isin(of_coordinates, used)), np.flatnonzero(np.isin(of_terms, used))
        held = held[np.argsort(of_coordinates[held], kind="stable")]
        blocks = np.searchsorted(used, of_coordinates[held])
        places = np.arange(len(held)) - np.searchsorted(blocks, blocks)
        members = np.full((len(used), places.max(initial=0) + 1), -1)
        members[blocks, places] = held
        sums = csr_array(
            (np.ones(len(summed)), (np.searchsorted(used, of_terms[summed]), summed)), (len(used), len(of_terms))
        )
        return cls(members, sums, np.isin(of_terms, of_coordinates[local]) & ~np.isin(of_terms, used))

    @property
    def coordinates(self) -> Integers:
        return self.members[self.members >= 0]

    @property
    def terms(self) -> Mask:
        return np.isin(np.arange(self.sums.shape[1]), self.sums.indices)


@dataclass(frozen=True, eq=False)
class Integral:
    program: Program
    blocks: Blocks
    effects: Floats
    """(2, L): where to start looking for the peaks, and on what scale."""
    order: int = 1

    def __call__(self, points: Floats) -> Floats:
        """(k,): the logarithm of the product of the blocks' integrals, but for a constant."""
        step = max(_NUMBERS_AT_ONCE // self.program.sites.size, 16)
        chunks = np.array_split(points, len(points) // step + 1)
        with np.errstate(all="ignore"):
            return np.concatenate([self._integrate(some, *self._peaks(some), self.order) for some in chunks])

    def enough_order(self, points: Floats, tolerance: float) -> int | None:
        """The lowest for which the next one changes the shape over these points by less than `tolerance`."""
        size = self.blocks.members.shape[1]
        if size > LARGEST_BLOCK:
            return None
        with np.errstate(all="ignore"):
            peaks = self._peaks(points)
            logs = self._integrate(points, *peaks, 1)
            for order, higher in itertools.pairwise(_ORDERS):
                if order**size > _MOST_NODES or higher**size > _MOST_CHECKED:
                    break
                logs, lower = self._integrate(points, *peaks, higher), logs
                if np.std(logs - lower) < tolerance:
                    return order
        return None

    def _log_densities(self, points: Floats, effects: Floats) -> Floats:
        """(k, G): each block's log density, with (k, G, q) effects. Those that only fill a block are normal."""
        real, points = self.blocks.members >= 0, points.copy()
        points[:, self.blocks.coordinates] = effects[:, real]
        logs = (self.blocks.sums @ self.program.terms(points).T).T - np.sum((effects * ~real) ** 2, axis=2) / 2
        return np.where(np.isnan(logs), -np.inf, logs)

    def _peaks(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """Each block's peak, the factor of its covariance there, and its log density. By Newton's method."""
        real = self.blocks.members >= 0
        mean, sd, size = np.zeros(real.shape), np.ones(real.shape), real.shape[1]
        mean[real], sd[real] = self.effects
        peaks, factors = (
            np.tile(mean, (len(points), 1, 1)),
            np.tile(sd[..., None] * np.eye(size), (len(points), 1, 1, 1)),
        )
        log_peaks, going = self._log_densities(points, peaks), np.arange(len(points))
        for _ in range(_STEPS):
            shared, peak, factor, log_peak = points[going], peaks[going], factors[going], log_peaks[going]
            gradients, curvatures = self._differences(shared, peak, factor, log_peak)
            curvatures, axes = (
                (curvatures[..., 0], np.ones_like(curvatures)) if size == 1 else np.linalg.eigh(curvatures)
            )
            change = axes / np.sqrt(curvatures.clip(min=0.1))[..., None, :]
            step, factor = np.einsum("...i,...ij->...j", gradients, change), factor @ change
            move = np.einsum("...ij,...j->...i", factor, step)
            for _ in range(_STEPS):
                reached = self._log_densities(shared, peak + move)
                if not (fell := reached < log_peak - 0.5).any():
                    break
                move[fell] /= 2
            peaks[going], factors[going], log_peaks[going] = peak + move, factor, reached
            off = np.maximum(np.abs(step), np.abs(np.log(curvatures.clip(min=0.1)))).max(axis=(1, 2))
            if not len(going := going[off > _SETTLED]):
                break
        return peaks, factors, log_peaks

    def _differences(self, points: Floats, peaks: Floats, factors: Floats, log_peaks: Floats) -> tuple[Floats, Floats]:
        """The gradients and the curvatures, in the units of `factors`."""

        def rise(move: Floats) -> Floats:
            return np.nan_to_num(self._log_densities(points, peaks + move) - log_peaks).clip(-1e12, 1e12)

        size = peaks.shape[2]
        ups, downs = (np.stack([rise(sign * factors[..., axis]) for axis in range(size)], -1) for sign in (1, -1))
        curvatures = -(ups + downs)[..., None] * np.eye(size)
        for first, second in itertools.combinations(range(size), 2):
            both = rise(factors[..., first] + factors[..., second])
            curvatures[..., first, second] = curvatures[..., second, first] = ups[..., first] + ups[..., second] - both
        return (ups - downs) / 2, curvatures

    def _integrate(self, points: Floats, peaks: Floats, factors: Floats, log_peaks: Floats, order: int) -> Floats:
        nodes, masses = np.polynomial.hermite_e.hermegauss(order)
        logs, totals = np.log(masses / masses.sum()) + nodes**2 / 2, np.full(log_peaks.shape, -np.inf)
        for chosen in map(list, itertools.product(range(order), repeat=peaks.shape[2])):
            at_node = self._log_densities(points, peaks + factors @ nodes[chosen]) if nodes[chosen].any() else log_peaks
            totals = np.logaddexp(totals, at_node + logs[chosen].sum())
        return np.sum(totals + np.linalg.slogdet(factors)[1], axis=1)
