import json

from bms_daemon.core.records import Payload
from bms_daemon.mqtt.schema import payload_schema
from support import ROOT

PUBLISHED = json.loads((ROOT / "docs/payloads.schema.json").read_text())


def test_the_published_schema_is_current():
    assert json.loads(payload_schema()) == PUBLISHED, (
        "run: python -m bms_daemon.mqtt.schema > docs/payloads.schema.json"
    )


def test_no_payload_is_left_out():
    assert {model.__name__ for model in Payload.__subclasses__()} <= set(PUBLISHED["$defs"])
