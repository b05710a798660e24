"""What a rank sees in the middle of a sweep: all its own changes, and at least as much of the others' as it claims."""

import time

import numpy as np

from hpcopt.datasets.generate import generate_text
from hpcopt.problems.design import Design
from hpcopt.problems.features.census import Spread
from hpcopt.runtime.exchange.sweep import Sweep
from tests.support.launch import on_ranks

FEATURES, EXCHANGES, MAX_DELAY = 12_000, 8, 2


class CheckedSum:
    """Column k is changed by rank k alone, and the last by every rank alike."""

    frozen, shared_only, wants_squares, early_bytes, reach = None, True, True, (8, 8), None

    def into_head(self, record, changes, epochs):
        record += changes

    def into_tail(self, record, rows, changes, squares, epochs):
        np.testing.assert_array_equal(squares[:, -1], (changes[:, :-1] ** 2).sum(axis=1))
        record[rows] += changes


def count_exchanges(team, topology):
    from hpcopt.runtime.exchange.node import Node

    shard = generate_text(3000, FEATURES, 12, team=team)
    layout = Design(shard, shard.labels, team, spread=Spread(team.size, EXCHANGES, whole=False)).layout
    held = np.column_stack([np.isin(layout.ids, theirs) for theirs in team.gather(layout.ids)])
    periods = layout.periods()[:, None]
    assert {1, 2, 4, 8} == set(periods.flat)
    node, table = Node(layout, team.size + 1, topology), np.zeros((layout.ids.size, team.size + 1))
    node.begin(table, False, Sweep(CheckedSum(), EXCHANGES, 1.0, MAX_DELAY))

    def polled(wake):
        node.poll()
        assert np.all(table[:, team.rank] == node.published)
        assert np.all(table[:, :-1] >= held * (node.floor // periods * periods))
        return node.delay <= MAX_DELAY and time.monotonic() >= wake

    for _ in range(EXCHANGES):
        wake = time.monotonic() + 0.03 * (team.rank == team.size - 1)
        team.wait_until(lambda wake=wake: polled(wake))
        table[:, [team.rank, -1]] += 1
        node.publish()
    team.wait_until(node.poll)
    np.testing.assert_array_equal(table[:, :-1], EXCHANGES * held)
    node.close()


def both_topologies(team):
    count_exchanges(team, "tree")
    count_exchanges(team, "cyclic")


def test_a_rank_keeps_its_own_changes_and_has_what_its_delay_says():
    on_ranks(both_topologies, ranks=3)
