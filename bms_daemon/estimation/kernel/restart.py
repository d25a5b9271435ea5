"""Starting a cell's filter, at the first voltage and again whenever its SOC is lost."""

from bms_daemon.cell.curves import Floats
from bms_daemon.cell.tables import HYSTERESIS, likely_hysteresis
from bms_daemon.estimation.kernel.circuit import locate, read
from bms_daemon.estimation.kernel.compiling import part
from bms_daemon.estimation.kernel.kalman import forget
from bms_daemon.estimation.kernel.layout import COULOMB, HYSTERESIS_V, JOINT, RC, SOC, Record
from bms_daemon.estimation.kernel.search import likely_polarisation, search_soc

SURE_SOC_SIGMA = 0.03  # within this a tangent to the OCV curve will do

_likely_hysteresis = part(likely_hysteresis)


@part
def begin(tables: Floats, setup: Record, step: Record, cell: Record, voltage_v: float) -> None:
    """Set the states that depend on a past which the filter has not seen."""
    x, p = cell.x, cell.p
    if cell.unhinted or (setup.filter != COULOMB and p[SOC, SOC] > SURE_SOC_SIGMA**2):
        x[SOC], variance, _ = search_soc(tables, setup, step, x[SOC], p[SOC, SOC], voltage_v)
        # A Kalman filter is about to use this voltage again, so it keeps most of its doubt.
        forget(p, SOC, variance if setup.filter == COULOMB else min(p[SOC, SOC], setup.k8 * variance))
    place = locate(step, x[SOC])
    for pair in range(int(setup.pairs)):
        x[RC + pair], sigma_v = likely_polarisation(tables, setup, place, pair, step.current_a)
        forget(p, RC + pair, (sigma_v if setup.initial_rc_sigma_v < 0 else setup.initial_rc_sigma_v) ** 2)
    share, full_v = _likely_hysteresis(x[SOC]), read(tables, place, HYSTERESIS)[0]
    x[HYSTERESIS_V] = share * full_v
    if setup.filter == JOINT:
        forget(p, HYSTERESIS_V, full_v**2 * (0.6 * (1.0 - share**2) + setup.hysteresis_error**2))
    cell.searching = cell.unhinted = 0.0
