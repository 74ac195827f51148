import asyncio
import time

import pytest
import redis
import redis.asyncio
from redis.cache import CacheConfig


def test_a_lock_excludes_extends_and_releases(client):
    rival = client.lock("job", timeout=30, blocking=False)
    with client.lock("job", timeout=30) as lock:
        assert not rival.acquire()
        assert lock.extend(100)
        assert client.ttl("job") > 30
        assert lock.reacquire()
        assert client.ttl("job") <= 30
    assert rival.acquire()


def test_a_lost_lock_cannot_be_released(client):
    lock = client.lock("job", timeout=30)
    lock.acquire()
    client.set("job", "somebody else")
    with pytest.raises(redis.exceptions.LockNotOwnedError):
        lock.release()


def test_watch_aborts_a_pipeline(client):
    with client.pipeline() as pipe:
        pipe.watch("n")
        client.incr("n")
        pipe.multi()
        pipe.set("n", 100)
        with pytest.raises(redis.WatchError):
            pipe.execute()
    assert client.get("n") == b"1"


def test_its_parsers_read_our_text(client):
    assert client.info()["redis_mode"] == "standalone"
    assert client.client_info()["lib-name"].startswith("redis-py")
    assert client.config_get("maxmemory-policy") == {"maxmemory-policy": "noeviction"}
    assert client.command()["get"]["first_key_pos"] == 1


def test_a_subscriber_gets_messages_and_expiries(client):
    client.config_set("notify-keyspace-events", "Ex")
    with client.pubsub() as subscriber:
        subscriber.psubscribe("news.*", "__keyevent@0__:expired")
        messages = subscriber.listen()
        assert [next(messages)["type"] for _ in range(2)] == ["psubscribe"] * 2
        assert client.publish("news.sport", "goal") == 1
        client.set("session", "alice", px=20)
        assert [next(messages)["data"] for _ in range(2)] == [b"goal", b"session"]


def test_asyncio_workers_share_a_lock_and_a_queue(url):
    async def work(client):
        _, job = await client.blpop("jobs")
        async with client.lock("total:lock", timeout=30):
            await client.set("total", int(await client.get("total") or 0) + int(job))

    async def main():
        async with redis.asyncio.from_url(url) as client:
            await asyncio.gather(
                *(work(client) for _ in range(10)), client.rpush("jobs", *range(10))
            )
            return await client.get("total")

    assert asyncio.run(main()) == b"45"


def test_the_client_side_cache_is_used_and_invalidated(client, port):
    client.set("greeting", "hello")
    with redis.Redis(port=port, protocol=3, cache_config=CacheConfig()) as cached:
        assert cached.get("greeting") == b"hello"
        hits = client.info()["keyspace_hits"]
        assert cached.get("greeting") == b"hello"
        assert client.info()["keyspace_hits"] == hits

        client.set("greeting", "goodbye")
        give_up = time.monotonic() + 30
        while cached.get("greeting") != b"goodbye":
            assert time.monotonic() < give_up
