import pytest
import redis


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
