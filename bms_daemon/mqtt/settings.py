"""The config's `[mqtt]` table."""

from typing import Self

from pydantic import Field, model_validator

from bms_drivers.broker import BrokerAccess, Connector


class MqttSettings(BrokerAccess):
    host: str = Field(default="127.0.0.1", pattern=r"^[\w:%-]{1,63}(\.[\w%-]{1,63})*\.?$")
    port: int = Field(default=1883, ge=1, le=65535)
    embedded: bool = False  # start a broker of our own on this port
    check_delivery: bool = Field(default=True, strict=True)
    backfill_per_s: float = Field(default=500, gt=0, le=20_000)
    backfill_delay_s: float = Field(default=3, ge=0, le=600)  # for subscribers to reconnect after an outage

    @model_validator(mode="after")
    def _check_embedded(self) -> Self:
        if self.embedded and (self.host not in ("127.0.0.1", "localhost") or self.username or self.uses_tls):
            raise ValueError("the embedded broker listens on 127.0.0.1 with no login or TLS; use mosquitto for those")
        return self

    def connector(self) -> Connector:
        return Connector(self.host, self.port, self)
