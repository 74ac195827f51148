"""Holds a keylatch lock for the length of a `with` block. Copy it; it needs only redis-py."""

import contextlib
import threading
import time
import uuid
from collections.abc import Iterator

import redis


class NotAcquired(Exception):
    """Somebody else held the lock for all of the wait."""


class LockLost(Exception):
    """The lock was taken away, or could not be renewed in time."""


class Lock:
    """A held lock. `token` is its fencing token, and the event `lost` is set on loss."""

    def __init__(self, key: str, token: int, safe_until: float) -> None:
        self.key = key
        self.token = token
        self.lost = threading.Event()
        self._safe_until = safe_until

    def check(self) -> None:
        """Raises LockLost unless the lease is known to be running."""
        if self.lost.is_set() or time.monotonic() >= self._safe_until:
            self.lost.set()
            raise LockLost(self.key)


@contextlib.contextmanager
def hold(
    client: redis.Redis, key: str, ttl: float = 30, wait: float | None = None
) -> Iterator[Lock]:
    """Waits in line for `wait` seconds, or for ever, then renews a lease of `ttl` seconds.

    Raises NotAcquired on entry, or LockLost on exit if the lock was lost meanwhile.
    """
    owner, done = uuid.uuid4().hex, threading.Event()
    lease = (key, owner, round(ttl * 1000))
    give_up_at = None if wait is None else time.monotonic() + wait
    # Counted from when a request is sent. The rest of the lease is time to stop work.
    safe_for = ttl * 0.7

    while True:
        # A grant that came while waiting began at an unknown time, so this renews it.
        sent = time.monotonic()
        token = client.execute_command("LOCK.ACQUIRE", *lease)
        if token is not None:
            break
        if not _wait_in_line(client, lease, give_up_at):
            raise NotAcquired(key)
    lock = Lock(key, token, sent + safe_for)

    def renew() -> None:
        pause = ttl / 4
        while not done.wait(pause) and not lock.lost.is_set():
            sent = time.monotonic()
            try:
                # Unlike LOCK.ACQUIRE, this never takes a lost lock anew.
                if client.execute_command("LOCK.EXTEND", *lease):
                    lock._safe_until, pause = sent + safe_for, ttl / 4
                else:
                    lock.lost.set()
            except redis.RedisError:
                pause = ttl / 20

    # A thread of its own, since a renewal may hang.
    def watch() -> None:
        with contextlib.suppress(LockLost):
            while not done.wait(lock._safe_until - time.monotonic()):
                lock.check()

    try:
        for task in (renew, watch):
            threading.Thread(target=task, daemon=True).start()
        lock.check()
        yield lock
        lock.check()
    finally:
        done.set()
        # If the server cannot be reached, the lease runs out by itself.
        with contextlib.suppress(redis.RedisError):
            # A LOCK.RELEASE that the client has retried may answer 0 with no loss.
            was_held = client.execute_command("LOCK.EXTEND", *lease)
            if not was_held:
                lock.lost.set()
            client.execute_command("LOCK.RELEASE", key, owner)
    if lock.lost.is_set():
        raise LockLost(key)


def _wait_in_line(
    client: redis.Redis, lease: tuple[str, str, int], give_up_at: float | None
) -> bool:
    """Waits on a connection of its own, which the client's socket timeout does not cut."""
    millis = 0
    if give_up_at is not None:
        millis = round((give_up_at - time.monotonic()) * 1000)
        if millis <= 0:
            return False
    connection = client.connection_pool.get_connection()
    try:
        connection.send_command("LOCK.ACQUIRE", *lease, "WAIT", millis)
        while not connection.can_read(timeout=1):
            if give_up_at is not None and time.monotonic() > give_up_at + 5:
                raise redis.TimeoutError("the server does not answer")
        return connection.read_response() is not None
    finally:
        # If the wait was interrupted, this leaves the line.
        connection.disconnect()
        client.connection_pool.release(connection)
