"""Play the protocols of `runtime.topologies` for one sweep, with times in place of numbers.

A worker's exchange is a few pieces of rows, before each of which it adopts the last state that has reached it. The
master's state has a new version for each message that it applies. A message to a parent occupies the parent's inbox
for the message cost, one message at a time, and a link carries one at a time. A state takes that cost for each link on
its way down. Computing goes on meanwhile.
"""

from typing import NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.jit import exact_kernel, struct
from hpcopt.runtime.simulation.network import Network
from hpcopt.runtime.simulation.timers import Timers, new_timers

_NONE = -1
_WORKER = np.dtype(
    [
        ("piece", np.int64),  # the next to begin
        ("working", np.int64),  # 1 during a piece, 0 while it waits for a state
        ("clock", np.int64),  # exchanges published
        ("seen", np.int64),  # the version adopted
        ("answers_read", np.int64),  # cyclic: the last exchange whose answer was adopted
        # Exchanges form linked lists: those that the worker has gathered, and those on the link to its parent.
        ("first_held", np.int64),
        ("last_held", np.int64),
        ("first_sent", np.int64),
        ("last_sent", np.int64),
        ("held_twice", np.int64),  # two of the gathered exchanges are one worker's
        ("sent_twice", np.int64),
        ("forwards", np.int64),  # messages sent
        ("own_since", np.int64),  # `forwards` when it last published
        ("parent_since", np.int64),  # the parent's `forwards` when it last got a message from here
        ("floor", np.int64),  # the lowest clock that has reached it from its subtree
        ("laggards", np.int64),  # how many of itself and its children are at that floor
        ("floor_sent", np.int64),
        ("floor_delivered", np.int64),
        ("inbox_free_at", np.float64),
    ]
)


class Timetable(NamedTuple):
    seen: Array  # (workers, pieces): the version from which a piece starts
    applied: Array  # (workers, pieces): the first version that holds its changes
    delays: Array  # (workers, exchanges): exchanges ahead of the slowest, as known when each begins
    messages: Array  # (workers,): sent up and down
    duration: float  # until the last state has reached everyone


def timetable(network: Network, rows: Array, max_delay: int) -> Timetable:
    """`rows` is (workers, exchanges, pieces an exchange)."""
    count, exchanges, pieces = rows.shape
    workers = np.zeros(count, _WORKER)
    for name in ("first_held", "first_sent", "own_since", "parent_since"):
        workers[name] = _NONE
    fan_outs = np.bincount(network.parents[1:], minlength=count)
    workers["laggards"] = fan_outs + 1
    play = _Play(
        network,
        children=np.argsort(network.parents, kind="stable")[1:].copy(),
        child_bounds=np.concatenate([[0], np.cumsum(fan_outs)]),
        costs=rows.reshape(count, -1) * network.row_costs[:, None],
        pieces=pieces,
        max_delay=max_delay,
        workers=workers,
        timers=new_timers(2 * count),
        following=np.full(count * exchanges, _NONE),
        latest=np.zeros(1, np.int64),
        version_times=np.full(count * exchanges + 1, -np.inf),
        version_floors=np.zeros(count * exchanges + 1, np.int64),
        floor_times=np.full(exchanges + 1, np.inf),
        answers=np.zeros((count, exchanges + 1), np.int64),
        answer_times=np.full((count, exchanges + 1), np.inf),
        seen=np.zeros((count, exchanges * pieces), np.int64),
        applied=np.zeros(count * exchanges, np.int64),
        delays=np.zeros((count, exchanges), np.int64),
    )
    _play(play)
    messages = np.concatenate([[0], workers["forwards"][1:]])
    if network.cyclic:
        messages[0] = np.count_nonzero(play.answers[1:])
    else:
        messages += fan_outs * play.latest[0]
    applied = np.repeat(play.applied.reshape(count, exchanges), pieces, axis=1)
    duration = play.floor_times[exchanges] + network.message_cost * network.depths.max()
    return Timetable(play.seen, applied, play.delays, messages, float(duration))


@struct
class _Play(NamedTuple):
    """Timer w is the message on worker w's link, and timer workers + w is its next piece."""

    network: Network
    children: Array
    child_bounds: Array
    costs: Array  # (workers, all pieces)
    pieces: int
    max_delay: int
    workers: Array
    timers: Timers
    following: Array  # the links of the lists; exchange e of worker w is number w·exchanges + e
    latest: Array  # (1,): the master's version
    version_times: Array
    version_floors: Array
    floor_times: Array  # when the master first had that many exchanges of everyone
    answers: Array  # cyclic: the version sent to a worker when the master had so many of its exchanges, or 0
    answer_times: Array
    seen: Array
    applied: Array
    delays: Array

    def publish(self, w: int) -> None:
        worker = self.workers[w]
        exchange = w * self.delays.shape[1] + worker.clock
        worker.clock += 1
        self.gather(w, exchange, exchange, worker.own_since == worker.forwards, worker.clock - 1)
        worker.own_since = worker.forwards

    def deliver(self, w: int) -> None:
        worker, parent = self.workers[w], self.network.parents[w]
        twice = worker.sent_twice != 0 or worker.parent_since == self.workers[parent].forwards
        first, before = worker.first_sent, worker.floor_delivered
        worker.parent_since, worker.first_sent = self.workers[parent].forwards, _NONE
        worker.floor_delivered = worker.floor_sent
        self.gather(parent, first, worker.last_sent, twice, before if worker.floor_sent > before else _NONE)

    def gather(self, w: int, first: int, last: int, twice: bool, floor_left: int) -> None:
        """Take a list of exchanges from the worker itself or a child, whose floor has risen from `floor_left`."""
        worker = self.workers[w]
        if worker.first_held == _NONE:
            worker.first_held = first
        else:
            self.following[worker.last_held] = first
        worker.last_held = last
        worker.held_twice |= twice
        worker.laggards -= floor_left == worker.floor
        if worker.laggards == 0:
            worker.floor, worker.laggards = worker.clock, 1
            for k in range(self.child_bounds[w], self.child_bounds[w + 1]):
                floor = self.workers[self.children[k]].floor_delivered
                if floor < worker.floor:
                    worker.floor, worker.laggards = floor, 0
                worker.laggards += floor == worker.floor

    def forward(self, w: int, now: float) -> None:
        worker, cyclic = self.workers[w], self.network.cyclic
        due = cyclic or worker.floor > worker.floor_sent or worker.held_twice != 0
        if worker.first_held == _NONE or worker.first_sent != _NONE or not due:
            return
        first = worker.first_held
        last = first if cyclic else worker.last_held
        worker.first_held, self.following[last] = self.following[last], _NONE
        worker.floor_sent = worker.floor_sent + 1 if cyclic and w else worker.floor
        worker.sent_twice, worker.held_twice = worker.held_twice, 0
        worker.forwards += 1
        if w == 0:
            self.apply(first, now)
            return
        worker.first_sent, worker.last_sent = first, last
        parent = self.workers[self.network.parents[w]]
        parent.inbox_free_at = max(parent.inbox_free_at, now) + self.network.message_cost
        self.timers.set(w, parent.inbox_free_at)

    def apply(self, exchange: int, now: float) -> None:
        version, floor, sender = self.latest[0] + 1, self.workers[0].floor, exchange // self.delays.shape[1]
        self.latest[0], self.version_times[version], self.version_floors[version] = version, now, floor
        while exchange != _NONE:
            self.applied[exchange], exchange = version, self.following[exchange]
        risen = floor > self.version_floors[version - 1]
        for reached in range(self.version_floors[version - 1] + 1, floor + 1):
            self.floor_times[reached] = now
        for w in range(0 if risen else sender, self.workers.size if risen else sender + 1):
            if self.network.cyclic:
                self.answer(w, now)
            if not self.workers[w].working:
                self.wait(w, now)

    def answer(self, w: int, now: float) -> None:
        clock = self.workers[w].floor_delivered if w else self.workers[0].clock
        if clock > 0 and self.answers[w, clock] == 0 and self.workers[0].floor >= clock - self.max_delay:
            self.answers[w, clock], self.answer_times[w, clock] = self.latest[0], now + self.latency(w)

    def latency(self, w: int) -> float:
        return self.network.message_cost * self.network.depths[w]

    def wait(self, w: int, now: float) -> None:
        """Set the worker's timer to the arrival of the state that lets it go on, if that is on its way."""
        worker, wanted = self.workers[w], self.workers[w].clock - self.max_delay
        arrival = self.floor_times[max(wanted, 0)] + self.latency(w)
        if self.network.cyclic:
            arrival = np.inf
            for clock in range(worker.answers_read + 1, worker.clock + 1):
                if self.version_floors[self.answers[w, clock]] >= wanted:
                    arrival = min(arrival, self.answer_times[w, clock])
        if worker.piece < self.costs.shape[1] and arrival < np.inf:
            self.timers.set(self.workers.size + w, max(arrival, now))

    def adopt(self, w: int, now: float) -> None:
        worker = self.workers[w]
        if self.network.cyclic:
            for clock in range(worker.answers_read + 1, worker.clock + 1):
                if self.answer_times[w, clock] <= now:
                    worker.answers_read, worker.seen = clock, self.answers[w, clock]
            return
        while worker.seen < self.latest[0] and self.version_times[worker.seen + 1] + self.latency(w) <= now:
            worker.seen += 1

    def go_on(self, w: int, now: float) -> None:
        worker = self.workers[w]
        self.adopt(w, now)
        delay = worker.clock - self.version_floors[worker.seen]
        if worker.piece == self.costs.shape[1] or delay > self.max_delay:
            worker.working = 0
            self.wait(w, now)
            return
        if worker.piece % self.pieces == 0:
            self.delays[w, worker.clock] = delay
        self.seen[w, worker.piece] = worker.seen
        self.timers.set(self.workers.size + w, now + self.costs[w, worker.piece])
        worker.piece, worker.working = worker.piece + 1, 1


@exact_kernel
def _play(play: _Play) -> None:
    count, timers = play.workers.size, play.timers
    for w in range(count):
        timers.set(count + w, 0.0)
    while timers.due[timers.first()] < np.inf:
        timer = timers.first()
        now, w = timers.due[timer], timer % count
        timers.set(timer, np.inf)
        if timer < count:
            play.deliver(w)
        elif play.workers[w].working and play.workers[w].piece % play.pieces == 0:
            play.publish(w)
        for step in range(2 if timer < count else 1):
            play.forward(play.network.parents[w] if step else w, now)
        if timer >= count:
            play.go_on(w, now)
