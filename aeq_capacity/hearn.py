"""Hearn's nine-node network, the standard small test of capacity-constrained assignment.

The figures are those that Open-TNM (Feng, Xie, Nie and Liu) distributes. Each link is limited to its capacity.
"""

import numpy as np
import pandas as pd

ZONES = np.arange(1, 5)


def links() -> pd.DataFrame:
    return pd.DataFrame(
        {
            "link_id": np.arange(1, 19),
            "a_node": [1, 1, 2, 2, 5, 5, 5, 6, 6, 6, 7, 7, 7, 8, 8, 8, 9, 9],
            "b_node": [5, 6, 5, 6, 6, 7, 9, 5, 8, 9, 3, 4, 8, 3, 4, 7, 7, 8],
            "direction": 1,
            "capacity": [12.02, 18.02, 43.59, 26.59, 50, 25, 35, 50, 25, 35, 25, 24, 50, 39, 43, 50, 35, 25],
            "free_flow_time": [5.0, 6, 3, 9, 1, 5, 2, 1, 5, 2, 3, 6, 1, 8, 6, 1, 2, 2],
            "b": 0.15,
            "power": 4.0,
        }
    )


def demand() -> np.ndarray:
    trips = np.zeros((4, 4))
    trips[:2, 2:] = [[10, 20], [30, 40]]
    return trips
