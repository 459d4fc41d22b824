"""Sparse transport plans."""

from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats, Indices, Integers


class Plan(NamedTuple):
    """A sparse transport plan: entry k sends `masses[k]` from sample `samples[k]` to cell `cells[k]`."""

    samples: Indices
    cells: Indices
    masses: Floats

    def reversed(self) -> "Plan":
        """With samples and cells swapped."""
        return Plan(self.cells, self.samples, self.masses)


def share_out(plan: Plan, group: Integers, fractions: Floats) -> Plan:
    """Undo `Cloud.merged` on the cells' side: point i takes `fractions[i]` of what distinct point `group[i]` holds.

    Repeats take the entries in turn, so the plan stays as sparse as it was.
    """
    members, entries = np.argsort(group, kind="stable"), np.argsort(plan.cells, kind="stable")
    held = np.bincount(plan.cells, plan.masses, group.max() + 1)
    members = members[held[group[members]] > 0]  # a mass can be too small to survive rounding
    taken = _ends(group[members], fractions[members])
    given = _ends(plan.cells[entries], plan.masses[entries] / held[plan.cells[entries]])
    ends = np.union1d(taken, given)  # complex numbers sort by distinct point, and then by the way through its mass
    starts = np.where(np.diff(ends.real, prepend=-1) > 0, 0.0, np.roll(ends.imag, 1))
    entry, member = entries[np.searchsorted(given, ends)], members[np.searchsorted(taken, ends)]
    masses = (ends.imag - starts) * held[plan.cells[entry]]
    return Plan(plan.samples[entry][masses > 0], member[masses > 0].astype(np.int32), masses[masses > 0])


def _ends(groups: np.ndarray, fractions: Floats) -> np.ndarray:
    """For sorted groups whose fractions sum to 1: the group, plus i times its running total."""
    last = np.diff(groups, append=-1) != 0
    running = np.clip(np.cumsum(fractions - last), 0.0, 1.0)  # back to 0 after each group, which keeps the precision
    return groups + 1j * np.where(last, 1.0, running)
