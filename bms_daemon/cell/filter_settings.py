"""The filters' noise settings, as a cell file holds them.

Each is a standard deviation. A `_noise` is what a random walk gains in one second, so it holds at any poll rate.
"""

from typing import Annotated

from pydantic import Field

from bms_drivers.toml_file import Table

Sigma = Annotated[float, Field(strict=True, ge=0, le=1e3)]
PositiveSigma = Annotated[float, Field(strict=True, ge=1e-12, le=1e3)]
Span = Annotated[float, Field(strict=True, ge=1e-6, le=1e9)]


class EkfSettings(Table):
    """P0, Q and R. A voltage left out follows from the cell's error map."""

    initial_soc_sigma: PositiveSigma = 0.2
    initial_rc_sigma_v: Sigma | None = None
    soc_noise: Sigma = 2e-5
    rc_noise_v: Sigma | None = None
    voltage_sigma_v: PositiveSigma | None = None


class AekfSettings(EkfSettings):
    """As for `ekf`, but Q adapts: `soc_noise` and `rc_noise_v` are its floor, and its ceiling is a multiple of them."""

    noise_ceiling: Annotated[float, Field(strict=True, ge=1, le=1e6)] = 10.0


class JointSettings(Table):
    """All are relative, to the cell's capacity, voltage, resistance or error map, so they suit a cell of any size."""

    initial_soc_sigma: PositiveSigma = 0.2
    soc_noise: Sigma = 1e-5
    current_offset_sigma: Sigma = 0.03
    current_offset_noise: Sigma = 5e-6
    capacity_sigma: Sigma = 0.05
    capacity_noise: Sigma = 2e-3
    voltage_offset_sigma: Sigma = 0.0015
    resistance_sigma: Sigma = 0.2
    resistance_noise: Sigma = 1e-4
    resistance_swing: Sigma = 0.2
    resistance_swing_s: Span = 300.0
    polarisation_error: Sigma = 0.1
    hysteresis_error: Sigma = 0.3
    fast_error: Sigma = 1.0
    fast_error_s: Span = 60.0
    slow_error: Sigma = 0.5
    slow_error_soc: Span = 0.1
    white_error: PositiveSigma = 0.5
    current_step_error: Sigma = 0.5
    k0: float = 0.1
    k1: float = 10000.0
    k2: float = 0.5
    k3: float = 0.3
    k4: float = 1.5
    k5: float = 0.01
    k6: float = 1.0
    k7: float = 0.5
    k8: float = 4.0
    k9: float = 1.0
    k10: float = 1.0
    k11: float = 1.0
    k12: float = 1.0
    k13: float = 1.0


class FilterSettings(Table):
    ekf: EkfSettings = EkfSettings()
    aekf: AekfSettings = AekfSettings()
    joint: JointSettings = JointSettings()
