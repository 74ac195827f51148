import os

import pytest
import redis


@pytest.fixture
def port():
    return int(os.environ["KEYLATCH_PORT"])


@pytest.fixture
def client(port):
    with redis.Redis(port=port) as client:
        client.flushall()
        yield client
