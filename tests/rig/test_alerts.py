import asyncio
import logging
import subprocess
import threading

import pytest

from bms_daemon.core.records import Event
from bms_daemon.rig.config.tables import AlertSettings
from bms_daemon.rig.links import alerts as digest_module
from bms_daemon.rig.links.alerts import AlertSender
from bms_daemon.rig.tasks import Tasks
from bms_drivers import InputError
from bms_simulators.plant.faults import SensorOffset
from support import run, started
from support.rig import Puppet, running
from support.service import emulated_rig, eventually
from support.webhook import SECRET, webhook

ALERTS = {"alerts": {"urls_file": "alerts.txt"}}


@pytest.fixture
def _loggers_as_at_a_start():
    """Pytest would else put its own handler on those that an earlier test's recipient has cut off."""
    for name in digest_module.LOGGERS_THAT_SHOW_ADDRESSES:
        logging.getLogger(name).propagate = True


@pytest.mark.usefixtures("_loggers_as_at_a_start")
async def test_a_trip_reaches_a_webhook_while_another_hangs_and_polls_go_on(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(digest_module, "LAST_CHANCE_S", 0.1)
    caplog.set_level(logging.DEBUG)
    device, threads = Puppet(), set(threading.enumerate())
    with webhook(hangs=True) as hanging, webhook(500) as failing, webhook() as sound:
        (tmp_path / "alerts.txt").write_text(f"# the lab\n{hanging.url}\n{failing.url}\n\n{sound.url}\n")
        async with running(tmp_path, device, top=ALERTS, control=True, period_s=0.02) as rig:
            device.show(voltage_v=2.5)
            await eventually(lambda: hanging.posts and sound.posts and "address 2" in caplog.text)
            assert not [each.name for each in set(threading.enumerate()) - threads if "Pool" in each.name]
            records = len(rig.records)
            await eventually(lambda: len(rig.records) > records + 20)
    assert sound.posts[0]["title"] == "rig: trip on a"
    assert "2.5000 V is below min_cell_v" in sound.posts[0]["message"]
    assert SECRET not in caplog.text


async def test_each_finished_test_has_a_line_of_its_own(virtual_time):
    class Recipient:
        url_digest = b""

        async def send(self, title, body):
            return not sent.append(body)

    sent, alerts = [], AlertSender("lab", Tasks(pytest.fail))
    alerts.use(AlertSettings(urls_env="X"), [Recipient()])
    for seq, name in enumerate(("first", "second")):
        alerts.hear("a", Event(boot="b", seq=seq, time_unix_s=seq, kind="test_ended", message=name))
    await alerts.close()
    assert [line.rpartition(" ")[2] for line in sent[0].splitlines()] == ["first", "second"]


@pytest.mark.slow
async def test_the_daemon_alerts_addresses_that_a_reload_gave_it_and_polls_while_one_hangs(tmp_path, mosquitto):
    async def reload():
        return (await asyncio.to_thread(run, "bms-daemon", "reload", rig.config)).stdout

    with webhook() as former, webhook(hangs=True) as hanging, webhook() as sound:
        (tmp_path / "alerts.txt").write_text(former.url)
        async with emulated_rig(tmp_path, {"port": mosquitto.port}, control=True) as rig:
            rig.config.write_text('alerts.urls_file = "alerts.txt"\n' + rig.config.read_text())
            with started("bms-daemon", "run", rig.config, stderr=subprocess.PIPE) as daemon:
                await eventually(lambda: rig.plant.polls)
                assert await reload() == "Nothing has changed.\n"
                (tmp_path / "alerts.txt").write_text(f"{hanging.url}\n{sound.url}")
                assert (await reload()).startswith("alerts: changed")
                rig.plant.faults.add(SensorOffset(kind="sensor_offset", voltage_v=0.5))
                await eventually(lambda: hanging.posts and any("a: trip" in post["message"] for post in sound.posts))
                polls = rig.plant.polls
                await eventually(lambda: rig.plant.polls > polls + 20, timeout_s=30)  # it hangs for 60 s
                daemon.terminate()
                log = (await asyncio.to_thread(daemon.communicate, timeout=30))[1]
    assert (daemon.returncode, SECRET in log) == (0, False)
    assert not [post for post in former.posts if "trip" in post["message"]]


async def test_a_flood_gives_one_alert_a_period_and_loses_no_trip(virtual_time):
    class Flaky:
        name, url_digest, tries = "address 1", b"", 0

        async def send(self, title, body):
            self.tries += 1
            return self.tries != 2 and not sent.append((title, body))

    def hear(channel, kind, seq):
        alerts.hear(channel, Event(boot="b", seq=seq, time_unix_s=seq, kind=kind, message=f"number {seq}"))

    sent, recipient = [], Flaky()
    alerts = AlertSender("lab", Tasks(pytest.fail))
    alerts.use(AlertSettings(urls_env="X"), [recipient])
    for seq in range(150):
        for number in range(30):
            hear(f"c{number}", "device_lost", seq)
        hear("c7", "trip" if seq == 30 else "step_done", seq)
        await asyncio.sleep(1)
    assert recipient.tries == 3
    hear("c9", "output_off_failed", 150)
    await alerts.close()
    titles = ["device_lost on c0, and 29 more", "trip on c7, and 30 more", "output_off_failed on c9, and 30 more"]
    assert [title for title, _ in sent] == [f"lab: {title}" for title in titles]
    assert "c0: device_lost (120 times)" in sent[1][1]
    assert sent[1][1].count("\n") == 20


@pytest.mark.parametrize(
    ("text", "cause"), [("", "0 addresses"), (f"nosuch://{SECRET}", "address 1"), (None, "No such file")]
)
async def test_a_bad_address_is_refused_without_being_shown(tmp_path, text, cause):
    if text is not None:
        (tmp_path / "alerts.txt").write_text(text)
    with pytest.raises(InputError, match=f"alerts.urls_file.*{cause}") as refusal:
        async with running(tmp_path, Puppet(), top=ALERTS):
            pass
    assert SECRET not in str(refusal.value)


def test_check_sends_a_trial_and_says_how_many_days_fit(tmp_path):
    config = 'rig = "r"\njournal.max_size_mb = 1000\nalerts.urls_file = "alerts.txt"\n'
    (tmp_path / "rig.toml").write_text(config + '[channels.a]\ncell = "cell-a"\ndevice.profile = "simulator"\n')
    with webhook() as sound, webhook(500) as failing:
        (tmp_path / "alerts.txt").write_text(f"{sound.url} {failing.url}")
        checked = run("bms-daemon", "check", tmp_path / "rig.toml", "--alert")
    assert [post["title"] for post in sound.posts] == ["r: a trial"]
    assert (checked.returncode, "address 2" in checked.stderr, SECRET in checked.stderr) == (1, True, False)
    assert "about 40 days" in checked.stdout
