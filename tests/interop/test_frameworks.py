import os
import re
import subprocess
import sys
from pathlib import Path

import celery
import jobs
import rq
from django.core.cache.backends.redis import RedisCache
from pytest_redis import factories

HERE = Path(__file__).parent

own_server = factories.redis_proc(executable=os.environ["KEYLATCH_AS_REDIS_SERVER"])
own_client = factories.redisdb("own_server")


def test_pytest_redis_starts_it_on_a_unix_socket(own_client):
    assert own_client.set("k", "v")
    assert "keylatch_version" in own_client.info()
    assert "U" in own_client.client_info()["flags"]


def test_djangos_cache(url):
    cache = RedisCache(url, {})
    assert cache.add("user", {"name": "alice"}, timeout=60)
    assert not cache.add("user", "other")
    cache.set_many({"a": 1, "b": [2]})
    assert cache.incr("a", 4) == 5
    assert cache.get_many(["user", "b", "c"]) == {"user": {"name": "alice"}, "b": [2]}
    assert cache.touch("b", 0)
    assert not cache.has_key("b")
    cache.clear()
    assert cache.get("a") is None


def test_celery_runs_tasks_and_a_chord_and_keeps_their_results(client):
    command = [sys.executable, "-B", "-m", "celery", "-A", "jobs", "worker"]
    with subprocess.Popen(command, cwd=HERE) as worker:
        try:
            assert jobs.add.delay(2, 3).get(timeout=60) == 5
            parts = [jobs.add.s(n, n).set(countdown=0.1) for n in range(5)]
            assert celery.chord(parts)(jobs.total.s()).get(timeout=60) == 20
        finally:
            worker.terminate()


def test_rq_runs_dependent_jobs_and_records_a_failure(client, url):
    queue = rq.Queue(connection=client)
    first = queue.enqueue(jobs.divide, 6, 3)
    second = queue.enqueue(jobs.divide, 1, 4, depends_on=first)
    failing = queue.enqueue(jobs.divide, 1, 0, retry=rq.Retry(max=1))
    subprocess.run(["rq", "worker", "--burst", "--url", url], cwd=HERE, check=True)
    assert (first.return_value(), second.return_value()) == (2, 0.25)
    assert queue.failed_job_registry.get_job_ids() == [failing.id]
    assert "ZeroDivisionError" in failing.latest_result().exc_string


def test_the_examples_in_the_manual_run(client, port, tmp_path):
    page = (HERE / "../../docs/locks.md").read_text()
    examples = dict(re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL))

    def run(command, language, default, ours, cwd=tmp_path):
        code = examples[language].replace(default, ours)
        code = code.replace("./holder.mjs", "../../examples/holder.mjs")
        return subprocess.check_output([*command, code], cwd=cwd, text=True)

    python = [sys.executable, "-c"], "python", "Redis()", f"Redis(port={port})"
    assert run(*python) == run(*python) == "written\n"
    shell = run(["sh", "-c"], "sh", "redis-cli", f"redis-cli -p {port}")
    assert shell.endswith("waiters\n0\n1\n")
    node = ["node", "--input-type=module", "-e"]
    ours = f"createClient({{socket: {{port: {port}}}}})"
    assert "with token" in run(node, "js", "createClient()", ours, cwd=HERE)
    assert client.dbsize() == 0
