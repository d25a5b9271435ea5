"""The payloads' JSON Schema. To renew the docs: `python -m bms_daemon.mqtt.schema > docs/payloads.schema.json`."""

import json

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from bms_daemon.core.records import Event, Record
from bms_daemon.history.past import History
from bms_daemon.mqtt.commands import COMMANDS
from bms_daemon.mqtt.payloads import ChannelInfo, Health, Reply, Truth

PAYLOADS: tuple[type[BaseModel], ...] = (Record, Event, ChannelInfo, History, Health, Truth, Reply, *COMMANDS.values())


class _WithoutFieldTitles(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: object) -> bool:
        return False  # a title would only repeat the field's name


def payload_schema() -> str:
    references, schema = models_json_schema(
        [(model, "validation") for model in PAYLOADS], schema_generator=_WithoutFieldTitles
    )
    commands = [references[model, "validation"] for model in COMMANDS.values()]
    document = {
        "$schema": GenerateJsonSchema.schema_dialect,
        "title": "bms-daemon's MQTT payloads",
        "anyOf": list(references.values()),
        "$defs": schema["$defs"] | {"Command": {"description": "Any command, on `command`.", "oneOf": commands}},
    }
    return json.dumps(document, indent=2)


if __name__ == "__main__":
    print(payload_schema())
