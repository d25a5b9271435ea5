"""A cell from a slow OCV test alone.

Such a test cannot tell resistance from hysteresis. Least squares takes the gap between its halves for a resistance many
times too large, which ruins the model under any real load. So resistances are assumed here, not fitted.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bms_daemon.cell import Curve, Model
from bms_daemon.identification.error_map import table
from bms_daemon.identification.fit import OCV_SOC, Fit
from bms_daemon.identification.open_circuit import ocv_curves, slow_tests
from bms_daemon.identification.options import FitOptions
from bms_daemon.identification.phases import stretches_of
from bms_daemon.identification.pulse_edges import finish_fit
from bms_daemon.identification.soc_reference import reference_soc
from bms_daemon.identification.variants import with_error_at_least
from bms_daemon.logs.log import Floats, Log

FASTEST_DISCHARGE_C_RATE = 0.2
# Typical of lithium-ion cells at room temperature. Voltages are shares of the full voltage.
R0_DROP_AT_1C = 0.012
PAIR_TAUS_S = (15.0, 150.0)  # together the pairs drop as much as R0
HYSTERESIS_RATE = 50.0
LEAST_ERROR = 0.0036


def fit_slow_test(logs: Sequence[Log], options: FitOptions) -> Fit | None:
    """None if the logs hold a faster discharge, or the options ask for a model of their own."""
    if options != FitOptions(name=options.name, capacity_ah=options.capacity_ah, initial_soc=options.initial_soc):
        return None
    reference = reference_soc(logs, options.capacity_ah, options.initial_soc)
    capacity_ah, tracks = reference.capacity_ah, reference.tracks
    if any(np.sum(track.current_a > FASTEST_DISCHARGE_C_RATE * capacity_ah) > 2 for track in tracks):
        return None
    tests = slow_tests([stretch for track in tracks for stretch in stretches_of(track, capacity_ah)], capacity_ah)
    if not tests:
        return None
    r0_ohm = float(f"{R0_DROP_AT_1C * reference.full_v / capacity_ah:.2g}")

    def resistance_ohm(soc: Floats, _at_c: float) -> Floats:
        return np.full_like(soc, 2 * r0_ohm)

    half_gaps = [
        table(test.temperature_c, OCV_SOC, np.diff(test.branches_v(OCV_SOC, resistance_ohm), axis=0)[0].clip(0) / 2, 3)
        for test in tests
        if test.charge
    ]
    model = {
        "ocv_v": ocv_curves([test.ocv(resistance_ohm) for test in tests]),
        "r0_ohm": [Curve(temperature_c=test.temperature_c, value=r0_ohm) for test in tests],
        "rc": [{"r_ohm": r0_ohm / len(PAIR_TAUS_S), "tau_s": tau_s} for tau_s in PAIR_TAUS_S],
        "hysteresis": {"voltage_v": half_gaps, "rate": HYSTERESIS_RATE} if half_gaps else None,
    }
    fit = finish_fit(Model.model_validate(model), reference, options.name)
    warning = (
        "A slow test does not show resistance, so R0 and the RC pairs are typical values for a cell of this size, "
        "and the error map is widened. Add pulses or a drive cycle."
    )
    cell = with_error_at_least(fit.cell, lambda _soc, _at_c: LEAST_ERROR * fit.cell.full_v)
    return replace(fit, cell=cell, warnings=[*fit.warnings, warning])
