import asyncio

from bms_daemon.mqtt.settings import MqttSettings
from bms_simulators.bench.remote import Remote
from bms_simulators.plant import Setup
from bms_simulators.scenarios.player import ScenarioPlayer
from bms_simulators.scenarios.scenario import Scenario


async def test_a_cancellation_is_never_lost_in_a_publish(mosquitto):
    for turns in range(12):
        player = ScenarioPlayer(Scenario())
        player.add_plant("cell1", Setup(plant={"cell": "cell-a"}))
        remote = Remote(player, "lab", MqttSettings(port=mosquitto.port).connector())
        running = asyncio.create_task(remote.run())
        await remote.first_attempt_made.wait()
        player.see_record("cell1", None)
        await asyncio.sleep(0.05)
        for _ in range(10):
            player.see_record("cell1", None)
        for _ in range(turns):
            await asyncio.sleep(0)
        running.cancel()
        done, _ = await asyncio.wait([running], timeout=20)
        assert done and running.cancelled()
