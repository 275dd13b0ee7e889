"""Streams whose copies happen as late as they may, so that a missing wait shows."""

import threading

from tests.emulator.arrays import traffic
from tests.emulator.kernels import LaunchError


class _Copy:
    def __init__(self, target, source):
        self._target, self._source, self._sent = target, source, source.tobytes()

    def arrive(self):
        if self._target is not None:
            self._target[...], self._target = self._source, None

    def release(self):
        self.arrive()
        source, self._source = self._source, None
        if source is not None and source.tobytes() != self._sent:
            raise LaunchError("a host buffer was changed before its copy was known to be done")


class Event:
    def __init__(self, copies):
        self._copies = copies

    def synchronize(self):
        traffic["waits"] += 1
        for copy in self._copies:
            copy.release()


class Stream:
    def __init__(self, non_blocking=False):
        self._copies = []

    def queue(self, target, source):
        self._copies = [copy for copy in self._copies if copy._source is not None]
        self._copies.append(_Copy(target, source))

    def record(self):
        return Event(list(self._copies))

    def wait_event(self, event):
        for copy in event._copies:
            copy.arrive()

    def synchronize(self):
        self.record().synchronize()


_local = threading.local()


def get_current_stream():
    return vars(_local).setdefault("stream", Stream())
