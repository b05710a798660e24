"""Messages in halves are right to six digits of what has changed, at any scale, and changes lose nothing."""

from collections import defaultdict, deque

import numpy as np
import pytest

from hpcopt.runtime.exchange.halving import HalvingPost
from hpcopt.runtime.exchange.post import TAIL_CHANGES, TAIL_RECORD

SIZES = (3, 50, 3, 0, 200, 3, 50, 3)  # as tiers come due


class Loop:
    def __init__(self):
        self.inboxes, self.bytes_sent = defaultdict(deque), 0

    def send(self, peer, kind, values):
        self.inboxes[peer, kind].append(values.reshape(-1))
        self.bytes_sent += values.nbytes

    def inbox(self, peer, kind):
        return self.inboxes[peer, kind]


def delivered(post, kind, values):
    post.send(0, kind, values.copy())
    return post.inbox(0, kind).popleft()


@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
def test_changes_add_up_once_a_whole_message_has_gone(scale):
    post, rng, (sent, received) = HalvingPost(loop := Loop()), np.random.default_rng(0), np.zeros((2, 300))
    for size in (*SIZES, 300):
        post.halving, changes = size < 300, scale * rng.standard_normal(size)
        sent[:size] += changes
        received[:size] += delivered(post, TAIL_CHANGES, changes)
        np.testing.assert_allclose(received, sent, rtol=0, atol=scale * (2e-6 if post.halving else 1e-14))
    assert loop.bytes_sent == 4 * sum(SIZES) + 8 * 300


@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
def test_a_record_is_heard_more_exactly_as_it_settles(scale):
    post, rng, record = HalvingPost(Loop()), np.random.default_rng(0), np.zeros(200)
    post.halving = True
    for move in 10.0 ** -np.arange(9):
        record += scale * move * rng.uniform(-1, 1, 200)
        for size in SIZES:
            heard = delivered(post, TAIL_RECORD, record[:size])
            np.testing.assert_allclose(heard, record[:size], rtol=0, atol=scale * move * 1e-6)


def test_divergence_still_shows():
    post, values = HalvingPost(Loop()), np.array([np.nan, np.inf, -np.inf, 0.0])
    post.halving = True
    for kind in (TAIL_CHANGES, TAIL_RECORD):
        np.testing.assert_array_equal(delivered(post, kind, values), values)
