"""Feeds the board from the broker, through any number of outages. It never publishes."""

import asyncio
import logging

import aiomqtt

from bms_daemon.dashboard.board import Board
from bms_daemon.mqtt.topics import HISTORY_LEAVES, channel_topic, rig_topic
from bms_drivers.broker import Connector, handing_to

FIRST_RETRY_S = 0.1
LAST_RETRY_S = 1.0  # well inside the time that a daemon waits before it sends its backfill
SUBSCRIPTION_REFUSED = 0x80

# A lost record costs one point of a chart, so records come at QoS 0, which spares the broker and us an exchange each.
# So do each channel's retained topics, of which the embedded broker would send only the first 100 at QoS 1.
SUBSCRIPTIONS = [
    *((rig_topic("+", leaf), 1) for leaf in ("status", "health")),
    (channel_topic("+", "+", "event"), 1),
    *((channel_topic("+", "+", leaf), 0) for leaf in ("availability", "info", "state", "backfill", "truth")),
    *((channel_topic("+", "+", leaf), 0) for leaf in HISTORY_LEAVES),
]

logger = logging.getLogger(__name__)


async def follow_broker(connector: Connector, board: Board) -> None:
    retry_s = FIRST_RETRY_S
    while True:
        try:
            await _listen(connector, board)
        except aiomqtt.MqttError as error:
            problem = "the connection was lost" if board.broker_problem is None else str(error)
            if problem != board.broker_problem:
                logger.warning("Dashboard: broker %s: %s. Trying again.", connector.address, problem)
            board.broker_problem = problem
        await asyncio.sleep(retry_s)
        retry_s = min(2 * retry_s, LAST_RETRY_S)


async def _listen(connector: Connector, board: Board) -> None:
    def take(message: aiomqtt.Message) -> None:
        board.take(message.topic.value, message.payload, retained=message.retain)

    async with connector.client(queue_type=handing_to(take)) as client:
        board.forget_who_is_online()
        if all(code == SUBSCRIPTION_REFUSED for code in await client.subscribe(SUBSCRIPTIONS)):
            raise aiomqtt.MqttError("it does not let this user read bms/#")
        board.broker_problem = None
        await anext(client.messages)  # gives nothing, but raises when the connection ends
