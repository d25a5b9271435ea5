import asyncio
import os
import time
import tty

import pytest

from bms_simulators.bench.virtual_time import run_in_virtual_time, use_virtual_time


def now_s():
    return asyncio.get_running_loop().time()


def test_timers_still_fire_on_time_after_years():
    async def main():
        await asyncio.sleep(1e8)
        for _ in range(100):
            await asyncio.sleep(0.1)
        return now_s()

    assert run_in_virtual_time(main()) == pytest.approx(1e8 + 10, abs=1e-4)


def test_the_clock_stands_still_during_an_executor_job():
    async def main():
        async with asyncio.timeout(0.001):
            await asyncio.to_thread(time.sleep, 0.05)
        return now_s()

    assert run_in_virtual_time(main()) == 0


def test_bytes_through_a_pty_arrive_before_a_time_out():
    async def main():
        master, slave = os.openpty()
        tty.setraw(slave)
        received = asyncio.Queue()
        asyncio.get_running_loop().add_reader(slave, lambda: received.put_nowait(os.read(slave, 1)))
        for _ in range(200):
            os.write(master, b"x")
            async with asyncio.timeout(0.01):
                await received.get()
        asyncio.get_running_loop().remove_reader(slave)
        os.close(master)
        os.close(slave)
        return now_s()

    assert run_in_virtual_time(main()) == 0


async def test_a_running_loop_keeps_its_timers_when_it_turns_virtual():
    start_s = now_s()
    sleeper = asyncio.create_task(asyncio.sleep(3600))
    await asyncio.sleep(0)
    use_virtual_time(asyncio.get_running_loop())
    await sleeper
    assert now_s() - start_s == pytest.approx(3600, abs=5)


def test_a_speed_holds_the_clock_back_and_so_does_waiting_for_another_process():
    async def real_s_for(duration_s):
        started_s = time.monotonic()
        await asyncio.sleep(duration_s)
        return time.monotonic() - started_s

    async def main():
        clock = use_virtual_time(asyncio.get_running_loop())
        clock.speed = 100
        paced_s = await real_s_for(45)
        with clock.at_real_speed():
            return paced_s, await real_s_for(0.45)

    paced_s, waiting_s = run_in_virtual_time(main())
    assert 0.15 < paced_s < 20 and waiting_s > 0.15
