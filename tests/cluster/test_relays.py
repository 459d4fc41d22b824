"""Calls that pass through a few leaders give the bits of threads, also when an actor is lost."""

from contextlib import closing
from functools import partial

import numpy as np
import pytest
import ray
from hypothesis import given
from hypothesis import strategies as st

from raybary.owners import relays, sums
from raybary.owners.actors import Actors
from raybary.owners.calls import bind
from raybary.owners.embedded import environment
from raybary.owners.protocol import Assignment
from raybary.owners.ray_internals import forget_token
from raybary.owners.threads import Threads
from raybary.storage.formats import AsPoints
from tests.cluster.servers import ROOT, Cluster

TERMS = np.random.default_rng(0).normal(size=(40, 50)) * 10.0 ** np.random.default_rng(1).integers(-8, 8, (40, 1))


@given(st.lists(st.integers(0, 4), min_size=1, max_size=len(TERMS)))
def test_any_grouping_of_the_terms_gives_the_same_bits(homes):
    groups = [{index: TERMS[index] for index, home in enumerate(homes) if home == group} for group in range(5)]
    subtrees = {key: value for group in groups for key, value in sums.merged(sums.leaves(group)).items()}
    assert np.array_equal(whole := sums.total(subtrees), sums.total(sums.leaves(dict(enumerate(TERMS[: len(homes)])))))
    assert whole == pytest.approx(TERMS[: len(homes)].sum(axis=0), abs=1e-5)


def answers(owners, held=None):
    held = held or owners.hold([partial(np.array, term) for term in TERMS[:11]])
    return held, [held.sum(np.ndarray.__mul__, 3.0), *held.gather([bind(np.ndarray.__mul__, j) for j in range(11)])]


def test_leaders_relay_and_the_driver_takes_over_after_a_loss(kernels, monkeypatch):
    monkeypatch.setattr(relays, "FEW_ACTORS", 2)
    assignments = [Assignment(None, str(index), index, 0, 0, AsPoints(), None) for index in range(11)]
    with closing(Threads(assignments, workers=1)) as threads:
        expected = answers(threads)[1]
    with (
        Cluster(cpus=5, variables={**kernels, "PYTHONPATH": str(ROOT)}) as cluster,
        environment(RAY_AUTH_TOKEN=cluster.token),
    ):
        forget_token()
        with closing(Actors(assignments, address=cluster.address, workers=5)) as owners:
            held = answers(owners)[0]
            for lost in (None, 1, 0):  # a member, and then its leader
                if lost is not None:
                    ray.kill(owners._workers[lost].actor)
                    assert np.array_equal(answers(owners, held)[1], expected)
                with monkeypatch.context() as patch:
                    patch.setattr(owners, "call", pytest.fail)
                    assert np.array_equal(answers(owners, held)[1], expected)
    forget_token()
