import asyncio
import time

import pytest

from mtwatch.web import rate_limit
from mtwatch.web.rate_limit import BusyError, RateLimiter


def burn(cpu_s):
    until_s = time.thread_time() + cpu_s
    while time.thread_time() < until_s:
        pass
    return b"done"


async def test_many_who_ask_the_same_cost_one_answer():
    made = []
    shared = RateLimiter(1.0)
    asked = (shared.answer("key", lambda: made.append(1) or burn(0.1)) for _ in range(10))
    assert (await asyncio.gather(*asked), made) == ([b"done"] * 10, [1])


async def test_work_beyond_its_share_waits_even_if_it_fails(monkeypatch):
    monkeypatch.setattr(rate_limit, "BURST_CPU_S", 0)
    rationed, began_s = RateLimiter(0.1), time.monotonic()
    await rationed.answer(1, lambda: burn(0.02))
    with pytest.raises(ZeroDivisionError):
        await rationed.answer(2, lambda: burn(0.02) and 1 / 0)
    await rationed.answer(3, lambda: b"done")
    assert time.monotonic() - began_s >= 0.39


async def test_the_queue_is_bounded():
    crowded = RateLimiter(1.0)
    asked = (crowded.answer(n, lambda: b"done") for n in range(rate_limit.MOST_WAITING + 3))
    replies = await asyncio.gather(*asked, return_exceptions=True)
    assert sum(isinstance(reply, BusyError) for reply in replies) == 3
    assert await crowded.answer("later", lambda: b"done") == b"done"
