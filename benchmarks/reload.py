"""How late a channel's polls come while a reload adds others, beside as long a time with no reload."""

import asyncio
import sys
import time
import tomllib
from pathlib import Path

import tomli_w

from benchmarks.harness import harness, running, verdict
from benchmarks.lateness import describe, lateness_ms
from support import free_port, run
from support.service import eventually

PERIOD_S = 0.1
ADDED = 32
DBC_MESSAGES = 2000  # of eight signals each


def can_channel(folder: Path) -> dict:
    signals = "".join(f' SG_ S{{0}}_{n} : {8 * n}|8@1+ (1,0) [0|0] "" X\n' for n in range(8))
    messages = (f"BO_ {number} M{number}: 8 X\n{signals.format(number)}\n" for number in range(DBC_MESSAGES))
    (folder / "large.dbc").write_text("".join(messages))
    fields = {"current_a": {"signal": "S0_0"}, "voltage_v": {"signal": "S0_1"}}
    port = f"slcan:tcp://127.0.0.1:{free_port()}"
    return {"cell": "lg-hg2", "device": {"profile": "can", "port": port, "dbc": "large.dbc", "fields": fields}}


async def main() -> bool:
    are_met = []
    with harness() as bench:
        async with bench.rig("rig", channels=1 + ADDED, cells=16, period_s=PERIOD_S, samples=2000) as (config, devices):
            table, polled_s = tomllib.loads(config.read_text()), devices[0].polled_s
            modbus, first = table["channels"], {"c0": table["channels"]["c0"]}
            datasheet = {"chemistry": "nmc", "capacity_ah": 3.0, "empty_v": 2.5, "full_v": 4.2}
            edits = {
                "a channel with a large DBC added": first | {"can": can_channel(config.parent)},
                f"{ADDED} channels added": modbus,
                f"{ADDED} given a new cell": {name: each | {"cell": datasheet} for name, each in modbus.items()}
                | first,
                f"{ADDED} removed": first,
            }
            config.write_text(tomli_w.dumps(table | {"channels": first}))
            with running("daemon", config):
                await eventually(lambda: len(polled_s) > 20)
                for edit, channels in edits.items():
                    config.write_text(tomli_w.dumps(table | {"channels": channels}))
                    before, began_s = len(polled_s), time.monotonic()
                    done = await asyncio.to_thread(run, "bms-daemon", "reload", config)
                    assert done.returncode == 0, done.stderr
                    took_s = time.monotonic() - began_s
                    await asyncio.sleep(1)
                    after = len(polled_s)
                    await asyncio.sleep(took_s + 1)
                    during, quiet = (lateness_ms(each, PERIOD_S) for each in (polled_s[before:after], polled_s[after:]))
                    print(f"{edit}, in {took_s:.1f} s\n  during: {describe(during, PERIOD_S)}")
                    print(f"  after:  {describe(quiet, PERIOD_S)}")
                    are_met.append(during.max() < 1000 * PERIOD_S)
    return verdict("no poll a period late", all(are_met))


if __name__ == "__main__":
    sys.exit(not asyncio.run(main()))
