"""Runs the BMS on a serial port: `python main.py PORT` for JSON lines, `python main.py PORT --can` for slcan."""

import json
import struct
import sys

import serial
from bms import Bms

CURRENT_ID, CELLS_ID, SAMPLE_ID, STATUS_ID = 0x100, 0x101, 0x102, 0x200  # as in bms.dbc


class JsonLines:
    def __init__(self, port):
        self.port = port

    def samples(self):
        for line in lines_of(self.port, b"\n"):
            try:
                sample = json.loads(line)
            except ValueError:  # an empty line, or one that was joined half way
                continue
            cells_v = [value for key, value in sample.items() if key.startswith("cell")] or [sample["voltage_v"]]
            yield sample["time_s"], sample["current_a"], cells_v, sample["temperature_c"]

    def report(self, time_s, soc, charge_on, discharge_on, mask):
        status = {"time_s": time_s, "soc": soc, "chg": int(charge_on), "dsg": int(discharge_on), "bleed": mask}
        self.port.write(json.dumps(status).encode() + b"\n")


class Can:
    def __init__(self, port):
        self.port = port
        port.write(b"O\r")  # opens the adapter

    def samples(self):
        latest = {}
        for line in lines_of(self.port, b"\r"):
            if not line.startswith(b"t"):
                continue
            frame_id = int(line[1:4], 16)
            latest[frame_id] = bytes.fromhex(line[5:].decode())
            if frame_id == SAMPLE_ID and len(latest) == 3:  # the last frame of a sample
                (current_ma,) = struct.unpack("<i", latest[CURRENT_ID])
                cells_v = [count * 0.0002 for count in struct.unpack("<4H", latest[CELLS_ID])]
                time_ms, temperature = struct.unpack("<Ih", latest[SAMPLE_ID])
                yield time_ms / 1000, current_ma / 1000, cells_v, temperature / 100

    def report(self, time_s, soc, charge_on, discharge_on, mask):
        data = struct.pack("<IHBB", round(time_s * 1000), round(soc * 10_000), charge_on | discharge_on << 1, mask)
        self.port.write(f"t{STATUS_ID:03X}8{data.hex()}\r".encode())


def lines_of(port, end):
    rest = b""
    while True:
        *lines, rest = (rest + port.read(port.in_waiting or 1)).split(end)
        yield from lines


def main():
    port = serial.serial_for_url(sys.argv[1].replace("tcp://", "socket://"), baudrate=115_200)
    link = Can(port) if "--can" in sys.argv else JsonLines(port)
    bms, last_s = Bms(), None
    for time_s, current_a, cell_voltage_v, temperature_c in link.samples():
        if time_s != last_s:  # a sample that is repeated gets the same answer again
            state, last_s = bms.step(time_s, current_a, cell_voltage_v, temperature_c), time_s
        mask = sum(on << cell for cell, on in enumerate(state["balancing"]))
        link.report(time_s, state["soc"], state["charge_on"], state["discharge_on"], mask)


if __name__ == "__main__":
    main()
