import os

import pytest
import redis


@pytest.fixture
def port():
    return int(os.environ["SERVER_PORT"])


@pytest.fixture
def client(port):
    with redis.Redis(port=port) as client:
        client.flushall()
        yield client


@pytest.fixture
def url(port, client):
    return f"redis://127.0.0.1:{port}/0"
