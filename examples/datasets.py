"""The two real data sets. Their credits are in data/README.md."""

from pathlib import Path

import pandas as pd

_DATA = Path(__file__).parent / "data"


def colorado_solar() -> pd.DataFrame:
    """Half-hourly irradiance through 2023, indexed by local time."""
    return pd.read_csv(_DATA / "colorado_solar_2023.csv", index_col=0, parse_dates=True)


def dutch_power() -> pd.DataFrame:
    """Hourly day-ahead prices through 2023 and 2024, indexed by UTC."""
    return pd.read_csv(_DATA / "dutch_power_2023_2024.csv", index_col=0, parse_dates=True)
