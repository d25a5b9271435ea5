"""The real service on simulated plants: `bms-sim run`, the demo and the pytest fixture."""
