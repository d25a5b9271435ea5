"""The filters' names, apart from the kernel so that naming one does not import numba."""

from typing import Literal, get_args

FilterName = Literal["joint", "aekf", "ekf", "coulomb"]
FILTERS: tuple[FilterName, ...] = get_args(FilterName)
DEFAULT_FILTER: FilterName = "joint"
