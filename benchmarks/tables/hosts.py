"""The table of a host code's routes."""

import numpy as np

from ..hosts_plan import HOST_STEPS, host_case
from ..plan import Plan
from .markdown import Store, table


def host_routes(plan: Plan, store: Store) -> str:
    runs = [store(host_case(title)) for title in HOST_STEPS]
    rows = [
        [route, *(f"{1e3 * np.median(run['seconds'][route]):,.0f}" for run in runs)]
        + [f"{max(run['difference'][route] for run in runs):.0e}"]
        for route in runs[0]["seconds"]
    ]
    return table(["route", *HOST_STEPS, "difference"], rows)


TABLES = [host_routes]
