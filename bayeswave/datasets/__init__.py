"""Data that ship with the package."""

from importlib.resources import files

import pandas as pd

__all__ = ["nyc_wind"]

# One knot in m/s: a nautical mile of 1,852 m in an hour.
_KNOT = 1852 / 3600
# A speed of this many knots or more is an error of recording.
_IMPOSSIBLE_KNOTS = 200


def nyc_wind() -> pd.DataFrame:
    """Hourly wind at New York's three airports in 2013.

    Returns
    -------
    pandas.DataFrame
        8,730 hours in UTC, with ``EWR_speed``, ``EWR_direction`` and the same for JFK and LGA.
        Speeds are in m/s, measured in whole knots. Directions are in degrees; a calm has speed
        and direction 0. Gaps are NaN, as is one impossible speed at EWR (911 knots).

    Notes
    -----
    The data come from the `weather` table of Hadley Wickham's R package nycflights13 (CC0), which
    took the airports' automated observations from the Iowa Environmental Mesonet.

    Examples
    --------
    >>> bw.datasets.nyc_wind().shape
    (8730, 6)
    """
    with files(__name__).joinpath("nyc_wind.csv").open() as file:
        wind = pd.read_csv(file, dtype=float, skip_blank_lines=False)
    # The file has one line for each hour, and no column of times.
    wind.index = pd.date_range(
        "2013-01-01 06:00", periods=len(wind), freq="h", tz="UTC", name="time"
    )
    knots = wind.filter(like="_speed")
    wind[knots.columns] = knots.where(knots < _IMPOSSIBLE_KNOTS) * _KNOT
    return wind
