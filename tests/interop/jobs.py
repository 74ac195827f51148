"""What the Celery and RQ workers import."""

import os

from celery import Celery

URL = f"redis://127.0.0.1:{os.environ['SERVER_PORT']}/0"
app = Celery(broker=URL, backend=URL)


@app.task
def add(a: int, b: int) -> int:
    return a + b


@app.task
def total(numbers: list[int]) -> int:
    return sum(numbers)


def divide(a: int, b: int) -> float:
    return a / b
