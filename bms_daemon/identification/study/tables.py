"""A study's results as tables."""

from collections.abc import Sequence

import numpy as np

from bms_daemon.core.text_table import TextTable, number
from bms_daemon.identification.study.sensitivity import Case, Study


def scenarios_table(study: Study) -> TextTable:
    cases = list(study.scenarios.values())
    rows = [[case.label, *_points(study, case)] for case in cases]
    inside = [np.nanmean([case.inside_two_sigma[name] for case in cases]) for name in study.filters]
    rows.append(["errors inside two sigma, %", *(number(100 * share, 0) for share in inside)])
    return TextTable(["SOC RMSE, points", *study.filters], rows)


def parameter_sets_table(study: Study) -> TextTable:
    rows = [
        [case.label, *_points(study, case), number(1000 * np.nanmean(case.voltage_rmse_v), 1)]
        for case in study.parameter_sets
    ]
    return TextTable(["Parameters: SOC RMSE, points", *study.filters, "Voltage RMSE, mV"], rows)


def disturbances_table(study: Study) -> TextTable:
    def entry(case: Case, name: str) -> str:
        return f"{number(study.ratio(case, name), 1)} ({number(100 * case.mean_rmse(name), 2)})"

    cases = [*study.swept, *study.disturbances.values()]
    rows = [[case.label, *(entry(case, name) for name in study.filters)] for case in cases]
    return TextTable(["Times the undisturbed RMSE (points)", *study.filters], rows)


def regression_table(study: Study) -> TextTable:
    rows = []
    for over, cases in (("parameter sets", study.parameter_sets), ("all models", study.parameter_sets + study.swept)):
        lines = [study.regression(name, cases) for name in study.filters]
        rows.append([f"r, over {over}", *(number(line.r if line else None, 3) for line in lines)])
        rows.append([f"slope, over {over}", *(number(line.slope if line else None, 3) for line in lines)])
    return TextTable(["SOC RMSE on voltage RMSE, both 0 to 1", *study.filters], rows)


def _points(study: Study, case: Case) -> Sequence[str]:
    return [number(100 * case.mean_rmse(name), 2) for name in study.filters]
