"""redis-py's Lock through the death of a group's leader. Arguments: its process id, then the ports."""

import os
import signal
import sys
import time

import redis
from redis.sentinel import Sentinel

pid, *ports = map(int, sys.argv[1:])
sentinel = Sentinel([("127.0.0.1", port) for port in ports])
clients = {
    "plain": redis.Redis(port=ports[1]),
    "sentinel": sentinel.master_for("mymaster"),
}
locks = {name: client.lock(name, timeout=600) for name, client in clients.items()}
assert all(lock.acquire(blocking=False) for lock in locks.values())

os.kill(pid, signal.SIGKILL)

for name, client in clients.items():
    # A call that the election cuts short raises, as it does when Sentinel replaces a Redis.
    give_up = time.monotonic() + 60
    while True:
        try:
            assert not client.lock(name, timeout=600).acquire(blocking=False)
            break
        except redis.ConnectionError:
            assert time.monotonic() < give_up
            time.sleep(0.05)
    assert locks[name].extend(10)
    locks[name].release()
    assert client.lock(name, timeout=600).acquire(blocking=False)
assert sentinel.discover_master("mymaster")[1] in ports[1:]
print("went on")
