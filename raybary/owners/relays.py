"""Calls that reach many actors through a few of them, since each call costs the driver about the same time."""

import math
import pickle
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import ray
from ray.exceptions import RayError

from raybary.owners.ledger import Worker
from raybary.owners.pool import Calls

FEW_ACTORS = 8  # with no more, a second hop would cost more than it saves


class Relays:
    """The actors in about √A groups, each with a leader. Neighbouring owners share a group, so that it can add them."""

    def __init__(self) -> None:
        self._actors: list[Any] = []

    def call(self, workers: Sequence[Worker], calls: Calls[Any], *, summed: bool) -> dict[Any, Any] | None:
        """The answers by owner, or their sums by subtree. None if an actor is not ready, or if anything fails."""
        workers = sorted((one for one in workers if one.slot.measures), key=lambda one: min(one.slot.measures))
        if len(workers) <= FEW_ACTORS or not all(one.built.issuperset(one.slot.measures) for one in workers):
            return None
        length = 2 ** math.ceil(math.log2(len(workers)) / 2)
        groups = [workers[start:stop] for start, stop in pairwise(range(0, len(workers) + length, length))]
        if self._actors != (actors := [one.actor for one in workers]):
            self._actors = actors
            for leader, *members in groups:  # an actor takes its calls in order
                leader.actor.lead.remote([one.actor for one in members])
        shared = pickle.dumps(calls[0], 5) if summed else None

        def own(worker: Worker) -> Any:
            indices = worker.slot.measures
            return indices if shared else pickle.dumps({index: calls[index] for index in indices}, 5)

        awaited = [group[0].actor.relay.remote(shared, list(map(own, group)), summed) for group in groups]
        try:
            packed = ray.get(awaited)
        except RayError:
            return None
        return None if None in packed else {key: value for one in packed for key, value in pickle.loads(one).items()}
