"""The set-ups of docs/replication.md, with stock Sentinel and twemproxy."""

import contextlib
import os
import random
import socket
import subprocess
import threading
import time
import uuid

import pytest
import redis

KEYLATCH = os.environ["KEYLATCH_AS_REDIS_SERVER"]
# Above the Rust tests' ports, and below those that the system gives out.
PORTS = iter(range(random.randrange(26_000, 31_000), 32_000))


def free_port():
    for port in PORTS:
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port
    pytest.fail("no port is free")


def eventually(check):
    give_up = time.monotonic() + 90
    while True:
        try:
            if result := check():
                return result
        except redis.RedisError:
            pass
        assert time.monotonic() < give_up
        time.sleep(0.05)


@pytest.fixture
def start(tmp_path):
    """Runs a program in a folder of its own, with a config file if there is one."""
    processes = []

    def start(port, command, config=None):
        folder = tmp_path / str(port)
        folder.mkdir(exist_ok=True)
        if config:
            (folder / "conf").write_text(config)
        if command[0] == KEYLATCH:
            command += ["--io-threads", os.environ.get("IO_THREADS", "1")]
        processes.append(subprocess.Popen(command, cwd=folder))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.wait()


def test_sentinels_replace_a_killed_primary_and_tokens_only_grow(start, tmp_path):
    ports, watchers = [[free_port() for _ in range(3)] for _ in range(2)]
    servers = []
    for port in ports:
        follows = "" if port == ports[0] else f"replicaof 127.0.0.1 {ports[0]}\n"
        config = f'# Mine.\nport {port}\nsave ""\n{follows}'
        servers.append(start(port, [KEYLATCH, "conf"], config))
    primary = redis.Redis(port=ports[0])
    eventually(lambda: primary.wait(2, 100) == 2)
    for port in watchers:
        config = f"""
            bind 127.0.0.1
            port {port}
            sentinel monitor locks 127.0.0.1 {ports[0]} 2
            sentinel down-after-milliseconds locks 3000
            sentinel failover-timeout locks 3000
        """
        start(port, ["redis-sentinel", "conf"], config)
    for watcher in (redis.Redis(port=port) for port in watchers):
        eventually(
            lambda w=watcher: (
                len(w.sentinel_sentinels("locks", return_responses=True)) == 2
            )
        )

    client = redis.Sentinel([("127.0.0.1", p) for p in watchers]).master_for("locks")
    tokens = []

    def work():
        owner = uuid.uuid4().hex
        token = client.execute_command("LOCK.ACQUIRE", "job", owner, 500, "WAIT", 1000)
        if token:
            tokens.append(token)
            client.execute_command("LOCK.RELEASE", "job", owner)
        return token

    eventually(work)
    threading.Timer(0.3, servers[0].kill).start()
    while servers[0].poll() is None:
        eventually(work)
    before = len(tokens)
    for _ in range(20):
        eventually(work)
    assert before > 0
    assert tokens == sorted(set(tokens))

    start(ports[0], [KEYLATCH, "conf"])
    eventually(lambda: primary.info().get("master_link_status") == "up")
    rewritten = (tmp_path / str(ports[0]) / "conf").read_text()
    assert rewritten.startswith("# Mine.\n")
    assert f"replicaof 127.0.0.1 {client.info()['tcp_port']}\n" in rewritten


def test_twemproxy_spreads_keys_and_locks(start):
    ports, proxy = [free_port() for _ in range(3)], free_port()
    shards = [redis.Redis(port=port) for port in ports]
    for port, shard in zip(ports, shards, strict=True):
        start(port, [KEYLATCH, "--port", str(port), "--save", ""])
        eventually(shard.ping)
    config = f"""
        locks:
          listen: 127.0.0.1:{proxy}
          redis: true
          hash: murmur
          distribution: ketama
          servers:
          - 127.0.0.1:{ports[0]}:1
          - 127.0.0.1:{ports[1]}:1
          - 127.0.0.1:{ports[2]}:1
    """
    stats = ["--stats-addr", "127.0.0.1", "--stats-port", str(free_port())]
    start(proxy, ["nutcracker", "--conf-file", "conf", *stats], config)
    # The proxy knows neither HELLO nor CLIENT nor SCRIPT.
    client = redis.Redis(port=proxy, protocol=2, driver_info=None)
    eventually(client.ping)
    unlock = "if redis.call('get', KEYS[1]) == ARGV[1] then return redis.call('del', KEYS[1]) end"

    def work():
        for job in range(30):
            owner = uuid.uuid4().hex
            while not client.set(f"lock:{job}", owner, nx=True, ex=60):
                time.sleep(0.001)
            client.set(f"n:{job}", int(client.get(f"n:{job}") or 0) + 1)
            client.eval(unlock, 1, f"lock:{job}", owner)

    workers = [threading.Thread(target=work) for _ in range(5)]
    for step in (threading.Thread.start, threading.Thread.join):
        for worker in workers:
            step(worker)
    assert client.mget([f"n:{job}" for job in range(30)]) == [b"5"] * 30
    assert all(0 < shard.dbsize() < 30 for shard in shards)
