"""The order that streams, events and waits give to work, kept in vector clocks.

Two accesses to the same bytes conflict if either writes. A conflict that nothing orders is
reported, however the work happened to run here. The host's threads share one clock.
"""

import itertools
import threading
import time

from tests.virtual_gpu import machine
from tests.virtual_gpu.machine import lock

LEGACY, PER_THREAD = 1, 2

_handles = itertools.count(0x1000)
_streams, _events = {}, {}

_in_flight = set()
"""The streams with work that the host has not waited for."""


class Stream:
    def __init__(self, handle, device, is_blocking=True):
        self.handle, self.device, self.is_blocking = handle, device, is_blocking
        self.turn = threading.RLock()
        """Held while an operation runs, since the operations of a stream never overlap."""
        self.queued = self.awaited = 0
        """How many operations it was given, and how many the host has waited for."""
        self.polls = 0
        self._follows = {}
        self._accesses = {}
        self._when_awaited = []

    def clock(self):
        """For each stream, the last operation that this one's next operation comes after."""
        with lock:
            for other in list(_in_flight):
                if other is not self and self._is_tied_to(other):
                    self.follow(other._follows | {other: other.queued})
            return self._follows | {self: self.queued}

    def follow(self, clock):
        with lock:
            for other, count in clock.items():
                if other is not self and count > max(self._follows.get(other, 0), other.awaited):
                    self._follows[other] = count
                    _in_flight.add(self)

    def queue(self, what, accesses, when_awaited=None):
        """Record an operation. Its `accesses` are (start, stop, writes)."""
        with lock:
            clock = self.clock()
            for other in list(_in_flight):
                if other is not self:
                    other._report_conflicts(what, accesses, clock.get(other, 0))
            # The count rises last. At any step the garbage collector may free device memory, which
            # waits for all that is queued, and must not take this operation for done.
            count = self.queued + 1
            noted = dict.fromkeys(accesses, (count, what))
            self._accesses.update(noted)
            if when_awaited is not None:
                self._when_awaited.append((count, when_awaited))
            self.queued = count
            _in_flight.add(self)

    def _is_tied_to(self, other):
        """The legacy default stream takes turns with the blocking streams of its device."""
        are_blocking = self.is_blocking and other.is_blocking
        return are_blocking and self.device == other.device and 0 in (self.handle, other.handle)

    def _report_conflicts(self, what, accesses, ordered):
        for (low, high, wrote), (count, earlier) in list(self._accesses.items()):
            for start, stop, writes in accesses if count > ordered else ():
                if low < stop and start < high and (writes or wrote):
                    machine.current.report(
                        f"unordered: {what} {'writes' if writes else 'reads'} what {earlier} "
                        f"{'writes' if wrote else 'reads'} in another stream"
                    )

    def _retire(self, count):
        self.awaited = max(self.awaited, count)
        self._accesses = {key: it for key, it in list(self._accesses.items()) if it[0] > count}
        while self._when_awaited and self._when_awaited[0][0] <= count:
            self._when_awaited.pop(0)[1]()


class Event:
    def __init__(self, device):
        self.device, self.clock, self.time, self.polls = device, {}, None, 0

    def record(self, stream):
        self.clock, self.time, self.polls = stream.clock(), time.perf_counter(), 0


def wait_for(clock):
    """The host learns that all work up to `clock` is done."""
    with lock:
        for stream, count in clock.items():
            stream._retire(count)
        for stream in list(_in_flight):
            follows = stream._follows.items()
            stream._follows = {other: count for other, count in follows if count > other.awaited}
            if stream.awaited == stream.queued and not stream._follows:
                _in_flight.discard(stream)


def wait_for_device(device):
    with lock:
        for stream in list(_in_flight):
            if stream.device == device:
                wait_for(stream.clock())


def is_done(clock):
    with lock:  # another thread may be half way through retiring that work
        return all(count <= stream.awaited for stream, count in clock.items())


def new_stream(device, is_blocking):
    handle = next(_handles)
    _streams[handle] = Stream(handle, device, is_blocking)
    return handle


def new_event(device):
    handle = next(_handles)
    _events[handle] = Event(device)
    return handle


def stream(handle, device):
    """Look a stream up. The handles of the default streams mean those of `device`."""
    if handle > PER_THREAD:
        return _looked_up(_streams, handle, "stream")
    if handle == PER_THREAD:
        return _streams.setdefault((device, threading.get_ident()), Stream(PER_THREAD, device))
    return _streams.get((device,)) or _streams.setdefault((device,), Stream(0, device))


def event(handle):
    return _looked_up(_events, handle, "event")


def destroy(handle):
    """Work that was queued goes on."""
    _streams.pop(handle, None), _events.pop(handle, None)


def _looked_up(table, handle, kind):
    if handle not in table:
        machine.current.fail(f"{handle:#x} is no {kind}, or one that was destroyed")
    return table[handle]
