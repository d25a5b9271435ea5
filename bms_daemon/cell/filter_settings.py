"""The filters' noise settings, as a cell file holds them.

Each is a standard deviation unless its name says otherwise. A `_noise` is what a random walk gains in one second, so
it holds at any poll rate. An `_error` of a voltage is a multiple of the cell's error map.
"""

from typing import Annotated

from pydantic import Field

from bms_daemon.core.toml_file import Table

Sigma = Annotated[float, Field(strict=True, ge=0, le=1e3)]
PositiveSigma = Annotated[float, Field(strict=True, ge=1e-12, le=1e3)]
Span = Annotated[float, Field(strict=True, ge=1e-6, le=1e9)]


class EkfSettings(Table):
    """P0, Q and R. A key in volts, where it is set, takes the place of the `_error` key before it."""

    initial_soc_sigma: PositiveSigma = 0.2
    initial_rc_sigma_v: Sigma | None = None
    soc_noise: Sigma = 2e-4
    rc_error: Sigma = 0.7
    rc_noise_v: Sigma | None = None
    voltage_error: PositiveSigma = 10.0  # model error is not white, so a filter that takes it to be must overstate it
    voltage_sigma_v: PositiveSigma | None = None


class AekfSettings(EkfSettings):
    """As for `ekf`, but Q adapts: the fixed Q is its floor, and `noise_ceiling` times its sigmas is its ceiling."""

    voltage_error: PositiveSigma = 4.0
    noise_ceiling: Annotated[float, Field(strict=True, ge=1, le=1e6)] = 10.0


class JointSettings(Table):
    """All are relative, to the cell's capacity, voltage, resistance or error map, so they suit a cell of any size."""

    initial_soc_sigma: PositiveSigma = 0.2
    soc_noise: Sigma = 7e-6
    current_offset_sigma: Sigma = 0.036
    current_offset_noise: Sigma = 3e-06
    capacity_sigma: Sigma = 0.1
    capacity_drift: Sigma = 2e-3  # over one capacity of throughput
    voltage_offset_sigma: Sigma = 0.0018
    sound_odds: Sigma = 2.0  # that the sensors and the cell are as the file says
    resistance_sigma: Sigma = 0.15
    resistance_swing: Sigma = 0.12
    white_error: PositiveSigma = 3.1
    slow_error: Sigma = 0.75
    slow_error_soc: Span = 0.3
    usual_c_rate: Sigma = 0.4  # the mean of a changing load
    # RETIRED_SETTINGS: older files have them, and they do nothing.
    resistance_noise: Sigma = 1e-4
    resistance_swing_s: Span = 400.0
    polarisation_sigma: Sigma = 0.04
    polarisation_swing: Sigma = 0.12
    hysteresis_swing: Sigma = 0.1
    fast_error: Sigma = 2.6
    fast_error_s: Span = 2.0
    drop_sigma: Sigma = 0.07
    current_step_sigma: Sigma = 0.3
    usual_net_share: Annotated[float, Field(strict=True, ge=-1, le=1)] = 0.6


RETIRED_SETTINGS = (
    "resistance_noise", "resistance_swing_s", "polarisation_sigma", "polarisation_swing", "hysteresis_swing",
    "fast_error", "fast_error_s", "drop_sigma", "current_step_sigma", "usual_net_share",
)  # fmt: skip


class FilterSettings(Table):
    ekf: EkfSettings = EkfSettings()
    aekf: AekfSettings = AekfSettings()
    joint: JointSettings = JointSettings()
