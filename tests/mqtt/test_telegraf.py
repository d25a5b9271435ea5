"""Telegraf is not run here. These hold its example to the topics and payloads as they are now."""

import tomllib

import aiomqtt
import pytest

from bms_daemon.core.records import Event, Record
from bms_daemon.mqtt.topics import channel_topic
from support import ROOT

CONSUMERS = tomllib.loads((ROOT / "config/telegraf.conf").read_text())["inputs"]["mqtt_consumer"]
RECORDS, EVENTS = CONSUMERS


@pytest.mark.parametrize(("consumer", "model"), [(RECORDS, Record), (EVENTS, Event)])
def test_every_field_that_telegraf_would_drop_is_named(consumer, model):
    fields = model.model_json_schema()["properties"]
    types = {name: {option.get("type") for option in field.get("anyOf", [field])} for name, field in fields.items()}
    not_numbers = {name for name in fields if types[name] & {"string", "boolean"}}
    assert {*consumer["tag_keys"], *consumer["json_string_fields"]} == not_numbers
    assert types[consumer["json_time_key"]] == {"number"}


@pytest.mark.parametrize(("consumer", "leaves"), [(RECORDS, ["state", "backfill"]), (EVENTS, ["event"])])
def test_the_rig_and_channel_become_tags(consumer, leaves):
    assert consumer["topics"] == [channel_topic("+", "+", leaf) for leaf in leaves]
    (parsing,) = consumer["topic_parsing"]
    for topic in (channel_topic("bench1", "cell1", leaf) for leaf in leaves):
        assert aiomqtt.Topic(topic).matches(parsing["topic"])
        tags = dict(zip(parsing["tags"].split("/"), topic.split("/"), strict=True))
        assert (tags["rig"], tags["channel"]) == ("bench1", "cell1")


def test_the_consumers_do_not_take_over_each_others_session():
    assert RECORDS["client_id"] != EVENTS["client_id"]
