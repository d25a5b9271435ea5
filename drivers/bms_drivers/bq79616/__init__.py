"""A stack of TI BQ79616 cell monitors on a UART, by itself or behind a BQ79600 bridge."""

from bms_drivers.bq79616.device import Bq79616Device

DRIVER = Bq79616Device
