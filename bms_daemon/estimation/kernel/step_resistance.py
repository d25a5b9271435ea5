"""The resistance that steps of current show, which is what a pulse meets.

The filters' own factor is for a lasting load, and is slow to learn because their noise is overstated.
"""

from bms_daemon.estimation.kernel.circuit import clip
from bms_daemon.estimation.kernel.compiling import part
from bms_daemon.estimation.kernel.joint import LARGEST_RESISTANCE, LEAST_RESISTANCE, local_error_v
from bms_daemon.estimation.kernel.layout import FOREIGN, RESISTANCE, ROUGH, WORN, Record

LEAST_STEP_SIGMA = 0.02  # older steps make room for new ones


@part
def follow_steps(setup: Record, step: Record, cell: Record, residual_v: float) -> None:
    """Regress the change of the voltage from window to window on that of the drop."""
    change_v, error_v = step.drop_v - cell.last_drop_v, local_error_v(setup, step, cell)
    if abs(change_v) > error_v:
        cell.step_weight += (change_v / error_v) ** 2
        cell.step_sum -= change_v * (residual_v - cell.last_residual_v) / error_v**2
        kept = min(1.0 / (cell.step_weight * LEAST_STEP_SIGMA**2), 1.0)
        cell.step_weight, cell.step_sum = kept * cell.step_weight, kept * cell.step_sum
    cell.last_drop_v, cell.last_residual_v = step.drop_v, residual_v


@part
def publish_resistance(setup: Record, cell: Record) -> None:
    """Until there have been steps, the filters' factor stands in, and their disagreement is doubt."""
    lasting, any_variance = cell.bank_x[WORN, RESISTANCE], setup.prior_variance[FOREIGN, RESISTANCE]
    resistance = (lasting + any_variance * cell.step_sum) / (1.0 + any_variance * cell.step_weight)
    cell.resistance = clip(resistance, LEAST_RESISTANCE, LARGEST_RESISTANCE)
    variance = setup.prior_variance[ROUGH, RESISTANCE] + (cell.bank_x[FOREIGN, RESISTANCE] - lasting) ** 2
    cell.resistance_variance = variance / (1.0 + variance * cell.step_weight)
