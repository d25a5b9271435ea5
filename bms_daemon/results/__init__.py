"""What a test came to: charge, energy, efficiency and resistance, by step, cycle and block."""

from bms_daemon.results.analysis import Results, analyse

__all__ = ["Results", "analyse"]
