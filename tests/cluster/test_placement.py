from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from raybary.owners.placement import Node, Slot, place, relocate


def idle(*cpus):
    return [Node(f"node {index}", count, count) for index, count in enumerate(cpus)]


@given(
    footprints=st.lists(st.integers(0, 10**9), min_size=1, max_size=40),
    cpus=st.lists(st.tuples(st.integers(1, 8), st.integers(0, 8)), min_size=1, max_size=5),
    workers=st.none() | st.integers(1, 50),
)
def test_every_measure_is_placed_once_and_no_node_is_overbooked(footprints, cpus, workers):
    nodes = [Node(f"node {index}", total, min(total, free)) for index, (total, free) in enumerate(cpus)]
    slots = place(footprints, nodes, workers)
    assert sorted(measure for slot in slots for measure in slot.measures) == list(range(len(footprints)))
    assert all(slot.measures for slot in slots)
    assert sum(slot.threads for slot in slots) <= (workers or 40)
    for node in nodes:
        assert sum(slot.threads for slot in slots if slot.node == node.name and slot.reserved) <= node.free


def test_actors_are_spread_over_nodes_and_take_the_spare_cores():
    slots = place([1] * 4, idle(8, 8), None)
    assert Counter(slot.node for slot in slots) == {"node 0": 2, "node 1": 2}
    assert [slot.threads for slot in slots] == [4] * 4


def test_a_larger_measure_gets_more_cores():
    assert {slot.measures: slot.threads for slot in place([100, 300], idle(8), None)} == {(0,): 2, (1,): 6}


def test_actors_are_balanced_by_size():
    assert {slot.measures for slot in place([10, 10, 30, 10], idle(2), None)} == {(2,), (0, 1, 3)}


def test_a_thousand_measures_of_unknown_size_share_two_cpus():
    assert [len(slot.measures) for slot in place([0] * 1000, idle(2), None)] == [500, 500]


def test_a_full_cluster_is_shared_rather_than_waited_for():
    assert [slot.reserved for slot in place([1, 1, 1], [Node("busy", 2, 0)], None)] == [False, False]


def test_a_lost_actor_takes_a_free_cpu_or_else_the_least_crowded_node():
    lost = Slot("gone", (0,), 4, True)
    others = [Slot("small", (1,), 1, True), Slot("large", (2,), 4, True)]
    assert relocate(lost, [Node("small", 2, 1), Node("large", 4, 0)], others) == Slot("small", (0,), 1, True)
    assert relocate(lost, [Node("small", 1, 0), Node("large", 4, 0)], others) == Slot("large", (0,), 4, False)
