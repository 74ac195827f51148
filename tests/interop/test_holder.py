import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis
from holder import LockLost, NotAcquired, hold

PATIENCE = 60


def wait_until(is_done):
    give_up_at = time.monotonic() + PATIENCE
    while not is_done():
        assert time.monotonic() < give_up_at
        time.sleep(0.01)


def test_holders_take_turns_with_rising_tokens(client):
    tokens = []

    def work(_):
        with hold(client, "job") as lock:
            client.set("count", int(client.get("count") or 0) + 1)
            tokens.append(lock.token)

    with ThreadPoolExecutor(10) as pool:
        list(pool.map(work, range(20)))
    assert client.get("count") == b"20"
    assert tokens == sorted(set(tokens))
    assert not client.exists("job")


def test_it_renews_and_releases_after_an_error(client):
    with pytest.raises(KeyError), hold(client, "job", ttl=4):
        client.persist("job")
        wait_until(lambda: client.pttl("job") > 0)
        raise KeyError
    assert not client.exists("job")


@pytest.mark.parametrize("wait", [0, 4])
def test_a_wait_ends_by_its_own_limit_and_not_by_the_sockets(client, port, wait):
    client.set("job", "somebody else")
    hasty = redis.Redis(port=port, socket_timeout=3, retry=None)
    with pytest.raises(NotAcquired), hold(hasty, "job", wait=wait):
        pytest.fail("the lock is held")


def test_a_lost_lock_is_reported_and_not_taken_again(client):
    with pytest.raises(LockLost), hold(client, "job", ttl=2) as lock:
        client.delete("job")
        assert lock.lost.wait(PATIENCE)
        assert not client.exists("job")


def test_a_loss_just_before_the_end_is_reported(client):
    with pytest.raises(LockLost), hold(client, "job"):
        client.set("job", "somebody else")
    assert client.get("job") == b"somebody else"


def test_a_renewal_that_hangs_is_a_loss(client):
    with pytest.raises(LockLost), hold(client, "job", ttl=2) as lock:
        client.client_pause(2 * PATIENCE * 1000, all=False)
        try:
            assert lock.lost.wait(PATIENCE)
        finally:
            client.client_unpause()
