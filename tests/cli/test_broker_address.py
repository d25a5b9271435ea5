import pytest

from bms_daemon.cli.broker_address import split_broker_address
from bms_drivers import InputError


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("lab_broker.example.", ("lab_broker.example.", 1883)),
        ("Broker:8883", ("broker", 8883)),
        ("broker:", ("broker", 1883)),
        ("broker:001884", ("broker", 1884)),
        ("[::1]:1884", ("::1", 1884)),
        ("[fe80::1%Eth0]", ("fe80::1%Eth0", 1883)),
    ],
)
def test_an_address_is_split(text, expected):
    assert split_broker_address(text) == expected


@pytest.mark.parametrize("text", ["", ":1883", "a:0", "a:65536", "a:b", "::1", "mqtt://a", "me:secret@a", "a/b"])
def test_anything_else_is_refused_and_not_repeated(text):
    with pytest.raises(InputError, match="HOST:PORT") as refusal:
        split_broker_address(text)
    assert "secret" not in str(refusal.value)
