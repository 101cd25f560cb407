"""A site's long-term wind: its mean, Weibull parameters, frequency table and energy."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.atomic import replacing
from bayeswave.core.checks import check_number
from bayeswave.core.docstrings import with_shared_arguments
from bayeswave.core.errors import InputError, warn
from bayeswave.core.results import KeepDraws, summarize
from bayeswave.core.sampling import Sampling
from bayeswave.core.typing import Array
from bayeswave.packet_regression.directions import angular_distance
from bayeswave.time.series import Series
from bayeswave.time.years import HOURS_A_YEAR
from bayeswave.wind.distribution import SpeedDistribution
from bayeswave.wind.long_term import ReferencePeriodMean, long_term_result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The most bins of speed that WAsP reads from a .tab file.
_MAX_TAB_BINS = 50
# The most sectors that it reads.
_MAX_TAB_SECTORS = 36
# A frequency table with more bins of speed is refused, since its draws take memory for each.
_MAX_TABLE_BINS = 500
# Cut-out speeds are under 100 in m/s, knots or mph. A power curve with a "speed" above this has its
# columns the wrong way round.
_MAX_CURVE_SPEED = 150


@with_shared_arguments
@dataclass(frozen=True, eq=False, repr=False)
class WindResource:
    """A site's wind climate, from ``fit.wind_resource``. Each month is weighted by its length.

    All its intervals include the uncertainty of the long-term mean, and of the width of the
    distribution of speeds about that mean.
    """

    _period_mean: ReferencePeriodMean
    _distribution: SpeedDistribution
    _sampling: Sampling
    _target: Series

    def __repr__(self) -> str:
        scale, shape = self.weibull()["estimate"].to_numpy()
        return (
            f"WindResource of {self._target.label}: mean {self.mean()['estimate']:.3g}, "
            f"Weibull A {scale:.3g} and k {shape:.3g}"
        )

    def mean(
        self, *, years: float | None = None, prob: float = 0.9, keep_draws: KeepDraws = False
    ) -> xr.Dataset:
        """The mean speed.

        Parameters
        ----------
        years
            Give the mean of this many future years. By default it is that of the reference period.
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower`, `upper`, `p50`, `p75`, `p90` and `p99`.
        """
        draws = self._by_chain(self._mean_speeds(years))
        return long_term_result(draws, prob, keep_draws, self._target.units)

    def weibull(
        self, *, by_sector: bool = False, prob: float = 0.9, keep_draws: KeepDraws = False
    ) -> xr.Dataset:
        """The Weibull distribution with the site's power density and share of time above its mean.

        Parameters
        ----------
        by_sector
            Give a distribution for each sector, rather than one for all directions.
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            Over `parameter`, which is the scale ``"A"`` or the shape ``"k"``. With `by_sector` it
            is also over `sector`, and has each sector's `frequency`. A sector that the wind never
            comes from has NaN.
        """
        distribution = self._distribution if by_sector else self._distribution.pooled()
        # These are over (chain, draw, parameter, sector).
        draws = self._by_chain(np.stack(distribution.weibull(self._mean_speeds()), axis=1))
        coords: dict[str, Any] = {"parameter": ["A", "k"]}
        if not by_sector:
            return summarize(draws[..., 0], list(coords), coords, prob, keep_draws)
        frequency = distribution.sector_shares.mean(axis=0)
        is_empty = frequency == 0
        draws[..., is_empty] = np.nan
        coords["sector"] = self._sector_centres
        answer = summarize(draws, list(coords), coords, prob, keep_draws, gaps=is_empty)
        return answer.assign(frequency=("sector", frequency))

    def frequency_table(
        self, *, width: float = 1.0, prob: float = 0.9, keep_draws: KeepDraws = False
    ) -> xr.Dataset:
        """The share of time in each bin of speed and each sector. The estimates sum to 1.

        Parameters
        ----------
        width
            The width of a bin, in the target's units.
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            Over `speed`, each bin's upper limit, and `sector`, its centre in degrees. The last bin
            also holds all faster winds.
        """
        check_number("width", width, above=0)
        means = self._mean_speeds()
        distribution = self._distribution
        # The bins reach the fastest simulated wind, at the scale of the first draw.
        is_occupied = distribution.histograms.any(axis=(0, 1))
        fastest = distribution.speeds(means)[0, is_occupied].max()
        count = int(np.ceil(fastest / width))
        if count > _MAX_TABLE_BINS:
            raise InputError(f"width={width:g} gives {count:,} bins of speed. Raise it.")
        limits = width * np.arange(1, count + 1)
        open_ended_limits = np.append(limits[:-1], np.inf)
        cumulative = distribution.share_below(means, open_ended_limits[None, None])
        draws = np.diff(cumulative, prepend=0).swapaxes(1, 2)
        coords = {"speed": limits, "sector": self._sector_centres}
        return summarize(self._by_chain(draws), list(coords), coords, prob, keep_draws)

    def energy(
        self,
        power_curve: Any,
        *,
        years: float | None = None,
        prob: float = 0.9,
        keep_draws: KeepDraws = False,
    ) -> xr.Dataset:
        """The gross energy of a year, at the mast's height and the curve's air density.

        Parameters
        ----------
        power_curve
            Power by speed: a pandas Series, a dict, or a table of those two columns. The power is
            interpolated linearly, and is zero outside the curve's range of speeds.
        years
            Give the mean of this many future years. By default it is that of the reference period.
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            The variables that `mean` gives, in the curve's unit times hours, such as kWh for kW.
            It also has the `capacity_factor`.
        """
        curve_speeds, curve_powers = read_power_curve(power_curve)
        distribution = self._distribution.pooled()
        speeds = distribution.speeds(self._mean_speeds(years))
        powers = np.interp(speeds, curve_speeds, curve_powers, left=0, right=0)
        mean_power = self._by_chain(distribution.mean_of(powers)[:, 0])
        answer = long_term_result(HOURS_A_YEAR * mean_power, prob, keep_draws, units=None)
        return answer.assign(capacity_factor=mean_power.mean() / curve_powers.max())

    def to_tab(
        self,
        path: str | os.PathLike[str],
        *,
        height: float,
        latitude: float = 0.0,
        longitude: float = 0.0,
    ) -> None:
        """Write the frequency table as a WAsP observed wind climate. Speeds must be in m/s.

        The format holds at most 36 sectors. More are merged into 36, with a warning.

        Parameters
        ----------
        path
            The .tab file, which is replaced if it exists.
        height, latitude, longitude
            The anemometer's height in metres above the ground, and its position in degrees.
        """
        check_number("height", height, at_least=0)
        check_number("latitude", latitude, at_least=-90, at_most=90)
        check_number("longitude", longitude, at_least=-180, at_most=360)
        table = self.frequency_table()["estimate"].to_pandas()
        table = table.groupby(np.minimum(table.index, _MAX_TAB_BINS)).sum()
        sectors = table.shape[1]
        if sectors > _MAX_TAB_SECTORS:
            warn(f"A .tab file holds {_MAX_TAB_SECTORS} sectors, so the {sectors} were merged.")
            table = table @ _sector_overlaps(table.columns, _MAX_TAB_SECTORS)
        if longitude > 180:
            longitude -= 360
        lines = [
            f"Long-term wind climate of {' '.join(self._target.label.split())}",
            f"{latitude:.5f} {longitude:.5f} {height:.2f}",
            *_tab_lines(table),
        ]
        with replacing(path) as temporary:
            temporary.write_text("\n".join(lines) + "\n", encoding="utf-8", newline="\r\n")

    def plot_rose(self, *, ax: Any = None) -> "Figure":
        """Plot the wind rose: the share of time by direction and speed.

        Parameters
        ----------
        ax
            Polar axes to draw on.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.wind import plots

        # A bin is half of the mean speed wide, rounded to one significant digit.
        width = float(f"{self._mean_speeds().mean() / 2:.1g}")
        table = self.frequency_table(width=width)["estimate"].to_pandas()
        return plots.rose(table, self._target.label, ax)

    @property
    def _sector_centres(self) -> pd.Index:
        count = self._distribution.histograms.shape[1]
        return pd.Index(360 / count * np.arange(count), name="sector")

    def _mean_speeds(self, years: float | None = None) -> Array:
        """The pooled draws of the mean speed, over the reference period or over future `years`."""
        check_number("years", years, at_least=1, optional=True)
        draws = self._period_mean.climate_draws(years, self._sampling.rng("climate"))
        # After a very short campaign a draw can be zero, and speeds cannot be scaled to that mean.
        return draws.ravel().clip(1e-9)

    def _by_chain(self, draws: Array) -> Array:
        """Reshape pooled draws over (draw, ...) to (chain, draw, ...)."""
        return draws.reshape(*self._period_mean.draws.shape, *draws.shape[1:])


def _sector_overlaps(centres: pd.Index, count: int) -> pd.DataFrame:
    """The share of each narrow sector that lies in each of `count` wider ones.

    The narrow sectors have these `centres`, and are the rows. Both sets begin centred on north.
    """
    narrow_width = 360 / len(centres)
    wide_width = 360 / count
    distance = angular_distance(centres.to_numpy()[:, None], wide_width * np.arange(count))
    overlap = (narrow_width + wide_width) / 2 - distance
    return pd.DataFrame(np.clip(overlap / narrow_width, 0, 1), centres)


def _tab_lines(table: pd.DataFrame) -> list[str]:
    """The lines of a .tab file after its title and position, from shares over (speed, sector).

    The first has the number of sectors, a factor on the speeds and an offset of the directions. The
    second has each sector's share of the time in percent. Each of the others has a bin's upper
    limit, and that bin's share of each sector's time per mille.
    """
    sector_shares = table.sum()
    per_mille = (1000 * table / sector_shares).fillna(0)
    lines = [
        f"{len(sector_shares)} 1.00 0.00",
        " " * 5 + "".join(f"{100 * share:9.3f}" for share in sector_shares),
    ]
    for limit, shares in per_mille.iterrows():
        lines.append(f"{limit:5.1f}" + "".join(f"{share:9.3f}" for share in shares))
    return lines


def read_power_curve(curve: Any) -> tuple[Array, Array]:
    """Check a power curve, and return its speeds in rising order and the power at each."""
    if isinstance(curve, dict):
        curve = pd.Series(curve)
    if isinstance(curve, pd.Series) or (isinstance(curve, pd.DataFrame) and curve.shape[1] == 1):
        curve = curve.reset_index()
    try:
        points = np.array(curve, dtype=float)
    except (TypeError, ValueError):
        points = np.zeros(0)
    if points.ndim != 2 or points.shape[1] != 2 or len(points) < 2 or not np.isfinite(points).all():
        raise InputError(
            "power_curve must be two columns of numbers without gaps, speed and then power, or a "
            "Series of power indexed by speed."
        )
    speeds, powers = points[np.argsort(points[:, 0], kind="stable")].T
    if speeds[0] < 0 or speeds[-1] > _MAX_CURVE_SPEED or powers.max() <= 0:
        raise InputError(
            f"power_curve has speeds from {speeds[0]:g} to {speeds[-1]:g} and a greatest power of "
            f"{powers.max():g}. Give the speed first, and then the power."
        )
    return speeds, powers
