"""Short messages are right to a few bits of what has changed, at any scale, and changes lose nothing."""

import numpy as np
import pytest

from hpcopt.kernels.jit import kernel
from hpcopt.kernels.memory import free
from hpcopt.runtime.exchange.messages import (
    TAIL_CHANGES,
    TAIL_RECORD,
    copy_into,
    message_of,
    new_queues,
    numbers_of,
    words_of,
)
from hpcopt.runtime.exchange.shortening import pack_changes, pack_record, unpack_changes, unpack_record

SIZES = (3, 50, 3, 0, 200, 3, 50, 3)  # as tiers come due
ERRORS = {2: 2.0**-5, 4: 2.0**-21}


@kernel
def carry(kind, values, memories, length):
    if kind == TAIL_CHANGES:
        message = pack_changes(message_of(kind, values), memories[0], length)
    else:
        message = pack_record(message_of(kind, values), memories[0], length)
    words = words_of(message).size
    message = unpack_changes(message) if kind == TAIL_CHANGES else unpack_record(message, memories[1])
    copy_into(values, numbers_of(message))
    free(message)
    return words


class Link:
    def __init__(self, length):
        self.memories, self.length, self.words = new_queues(4, 2), length, []


def delivered(post, kind, values):
    post.words.append(carry(kind, values := values.copy(), post.memories[kind], post.length))
    return values


@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
@pytest.mark.parametrize("length", ERRORS)
def test_changes_add_up_once_a_whole_message_has_gone(scale, length):
    post, rng, (sent, received) = Link(length), np.random.default_rng(0), np.zeros((2, 300))
    for size in (*SIZES, 300):
        post.length, changes = length if size < 300 else 8, scale * rng.standard_normal(size)
        sent[:size] += changes
        received[:size] += delivered(post, TAIL_CHANGES, changes)
        np.testing.assert_allclose(received, sent, rtol=0, atol=scale * (4 * ERRORS[length] if size < 300 else 1e-14))
    assert post.words == [1 + -(-size * length // 8) for size in SIZES] + [1 + 300]


@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
@pytest.mark.parametrize("length", ERRORS)
def test_a_record_is_heard_more_exactly_as_it_settles(scale, length):
    post, rng, record = Link(length), np.random.default_rng(0), np.zeros(200)
    for move in 10.0 ** -np.arange(9):
        record += scale * move * rng.uniform(-1, 1, 200)
        for size in SIZES:
            heard = delivered(post, TAIL_RECORD, record[:size])
            np.testing.assert_allclose(heard, record[:size], rtol=0, atol=scale * move * 2 * ERRORS[length])


@pytest.mark.parametrize("length", ERRORS)
def test_divergence_still_shows(length):
    post, values = Link(length), np.array([np.nan, np.inf, -np.inf, 0.0])
    for kind in (TAIL_CHANGES, TAIL_RECORD):
        np.testing.assert_array_equal(delivered(post, kind, values), values)
