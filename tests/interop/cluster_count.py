"""Counts with redis-py's cluster client. A line on standard input ends each of two phases.

In the first, every reply must be one more than the last. In the second, a node is killed.
"""

import os
import select
import sys
import time

from redis import RedisError
from redis.cluster import RedisCluster
from redis.crc import key_slot
from redis.exceptions import RedisClusterException

# The slots that the test moves.
KEYS = [key for n in range(8000) if key_slot((key := f"redis-py:{n}").encode()) < 40]


def is_prompted() -> bool:
    if not select.select([sys.stdin], [], [], 0.01)[0]:
        return False
    if not os.read(0, 1):
        sys.exit(1)
    return True


def count(client: RedisCluster) -> list[int] | None:
    try:
        return [client.incr(key) for key in KEYS]
    except (RedisError, RedisClusterException):
        time.sleep(0.05)
        return None


def main() -> None:
    client = RedisCluster("127.0.0.1", int(os.environ["SERVER_PORT"]))
    rounds, is_last = 0, False
    while not is_last:
        is_last = is_prompted()
        rounds += 1
        assert [client.incr(key) for key in KEYS] == [rounds] * len(KEYS)
        if rounds == 1:
            print("counting", flush=True)
    print(f"exact: redis-py, {rounds} rounds of {len(KEYS)} keys", flush=True)
    while not is_prompted():
        count(client)
    assert any(count(client) for _ in range(600))
    print("went on", flush=True)


if __name__ == "__main__":
    main()
