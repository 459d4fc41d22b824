"""Which measures each actor owns, on which node, and with how many cores. Plain arithmetic: Ray is not needed."""

import heapq
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import fmean


@dataclass(frozen=True)
class Node:
    name: str
    cpus: int
    free: int
    """The CPUs that nobody has reserved."""


@dataclass(frozen=True)
class Slot:
    """The place and the work of one actor."""

    node: str
    measures: tuple[int, ...]
    threads: int
    reserved: bool
    """False if it shares CPUs that others have reserved, which beats waiting for them for ever."""


def place(footprints: Sequence[int], nodes: Sequence[Node], workers: int | None) -> list[Slot]:
    """One actor for each measure, up to `workers` and the CPUs there are. Cores left over become threads."""
    reserved = any(node.free for node in nodes)
    cores = _interleave({node.name: node.free if reserved else node.cpus for node in nodes})
    budget = min(workers or len(cores), len(cores))
    count = min(budget, len(footprints))
    average = fmean([footprint for footprint in footprints if footprint] or [1])
    sizes = [footprint or average for footprint in footprints]  # a measure of unknown size counts as an average one
    groups = _balance(sizes, count)

    threads = [1] * count
    neighbours: dict[str, list[int]] = {}
    for actor, node in enumerate(cores[:count]):
        neighbours.setdefault(node, []).append(actor)
    for node in cores[count:budget]:
        if node in neighbours:  # there are spare cores only when each actor has a single measure
            threads[max(neighbours[node], key=lambda actor: sizes[groups[actor][0]] / threads[actor])] += 1
    return [Slot(cores[actor], groups[actor], threads[actor], reserved) for actor in range(count)]


def relocate(lost: Slot, nodes: Sequence[Node], others: Sequence[Slot]) -> Slot:
    """Where a lost actor's measures go: to free CPUs if there are any, and otherwise to the least crowded node."""
    busy: Counter[str] = Counter()
    claimed: Counter[str] = Counter()  # the cluster's report may not show the latest replacements yet
    for slot in others:
        busy[slot.node] += slot.threads
        claimed[slot.node] += slot.threads * slot.reserved
    free = {node.name: min(node.free, node.cpus - claimed[node.name]) for node in nodes}
    roomiest = max(free, key=free.__getitem__)
    if free[roomiest] > 0:
        return replace(lost, node=roomiest, threads=min(lost.threads, free[roomiest]), reserved=True)
    calmest = min(nodes, key=lambda node: (busy[node.name] + 1) / node.cpus)
    return replace(lost, node=calmest.name, threads=min(lost.threads, calmest.cpus), reserved=False)


def relief(slots: Sequence[Slot], movable: Sequence[Sequence[int]], node: Node) -> tuple[int, Slot] | None:
    """The actor that hands measures to a new one on this node, and the new slot. `movable` is what each can spare."""
    spare = [min(len(measures), len(slot.measures) // 2) for slot, measures in zip(slots, movable, strict=True)]
    if not node.free or not any(spare):
        return None
    fullest = max(range(len(slots)), key=lambda actor: (spare[actor] > 0, len(slots[actor].measures)))
    return fullest, Slot(node.name, tuple(movable[fullest][-spare[fullest] :]), threads=1, reserved=True)


def _interleave(cpus: dict[str, int]) -> list[str]:
    """Each CPU's node, in round-robin order from the largest node down, so that every prefix is spread out."""
    names = sorted(cpus, key=cpus.__getitem__, reverse=True)
    return [name for turn in range(cpus[names[0]]) for name in names if turn < cpus[name]]


def _balance(sizes: Sequence[float], count: int) -> list[tuple[int, ...]]:
    """Give each measure, from the largest down, to the group with the least so far."""
    groups: list[list[int]] = [[] for _ in range(count)]
    loads = [(0.0, group) for group in range(count)]
    for measure in sorted(range(len(sizes)), key=sizes.__getitem__, reverse=True):
        load, group = loads[0]
        groups[group].append(measure)
        heapq.heapreplace(loads, (load + sizes[measure], group))
    return [tuple(sorted(group)) for group in groups]
