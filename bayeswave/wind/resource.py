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
from bayeswave.time.series import Series
from bayeswave.time.years import HOURS_A_YEAR
from bayeswave.wind.campaign import long_term_result
from bayeswave.wind.distribution import Distribution
from bayeswave.wind.long_term import LongTerm

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: WAsP reads no more bins of speed, and no more sectors, than these.
_MOST_BINS, _MOST_SECTORS = 50, 36


@with_shared_arguments
@dataclass(frozen=True, eq=False, repr=False)
class WindResource:
    """A site's wind climate, from ``fit.wind_resource``. Every month has its due weight.

    All its intervals carry the uncertainty of the long-term mean, and of the spread about it.
    """

    _long_term: LongTerm
    _distribution: Distribution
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
            The mean of so many future years. By default that of the reference period.
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower`, `upper`, `p50`, `p75`, `p90` and `p99`.
        """
        return long_term_result(self._shaped(self._means(years)), prob, keep_draws, self._units)

    def weibull(
        self, *, by_sector: bool = False, prob: float = 0.9, keep_draws: KeepDraws = False
    ) -> xr.Dataset:
        """The Weibull distribution with the site's power density and share of time above its mean.

        Parameters
        ----------
        by_sector
            One for each sector, in place of one for all directions.
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            Over `parameter`, the scale ``"A"`` and the shape ``"k"``; and over `sector`, with its
            `frequency`, if asked. A sector that the wind never comes from has NaN.
        """
        distribution = self._distribution if by_sector else self._distribution.pooled()
        draws = np.stack(distribution.weibull(self._means()), axis=1)
        coords: dict[str, Any] = {"parameter": ["A", "k"]}
        if not by_sector:
            return summarize(self._shaped(draws[..., 0]), list(coords), coords, prob, keep_draws)
        shares = distribution.sector_shares.mean(axis=0)
        draws[..., shares == 0], coords["sector"] = np.nan, self._sectors
        answer = summarize(
            self._shaped(draws), list(coords), coords, prob, keep_draws, None, shares == 0
        )
        return answer.assign(frequency=("sector", shares))

    def frequency_table(
        self, *, width: float = 1.0, prob: float = 0.9, keep_draws: KeepDraws = False
    ) -> xr.Dataset:
        """The share of time in each bin of speed and each sector. The estimates sum to 1.

        Parameters
        ----------
        width
            Of a bin, in the target's units.
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            Over `speed`, each bin's upper limit, and `sector`, its centre in degrees. The last bin
            also holds all faster winds.
        """
        check_number("width", width, above=0)
        means, distribution = self._means(), self._distribution
        reached = distribution.speeds(means)[0, distribution.histograms.any(axis=(0, 1))].max()
        count = int(np.ceil(reached / width))
        if count > 10 * _MOST_BINS:
            raise InputError(f"width={width:g} gives {count:,} bins of speed. Raise it.")
        limits = width * np.arange(1, count + 1)
        below = distribution.below(means, np.append(limits[:-1], np.inf)[None, None])
        draws = np.diff(below, prepend=0).swapaxes(1, 2)
        coords = {"speed": limits, "sector": self._sectors}
        return summarize(self._shaped(draws), list(coords), coords, prob, keep_draws)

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
            Power by speed: a pandas Series, a dict, or a table of those two columns. It is joined
            by straight lines, and is zero outside its speeds.
        years
            The mean of so many future years. By default that of the reference period.
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            As for `mean`, in the curve's unit times hours: kWh for kW. Also the `capacity_factor`.
        """
        speeds, powers = read_power_curve(power_curve)
        distribution = self._distribution.pooled()
        output = np.interp(distribution.speeds(self._means(years)), speeds, powers, 0, 0)
        power = self._shaped(distribution.mean_of(output)[:, 0])
        answer = long_term_result(HOURS_A_YEAR * power, prob, keep_draws, None)
        return answer.assign(capacity_factor=power.mean() / powers.max())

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
            Of the anemometer: metres above the ground, and degrees.
        """
        check_number("height", height, at_least=0)
        check_number("latitude", latitude, at_least=-90, at_most=90)
        check_number("longitude", longitude, at_least=-180, at_most=360)
        table = self.frequency_table()["estimate"].to_pandas()
        table = table.groupby(np.minimum(table.index, _MOST_BINS)).sum()
        if table.shape[1] > _MOST_SECTORS:
            warn(f"A .tab file holds {_MOST_SECTORS} sectors, so the {table.shape[1]} were merged.")
            table = table @ _overlaps(table.columns, _MOST_SECTORS)
        longitude = longitude - 360 if longitude > 180 else longitude
        shares = table.sum()
        per_mille = (1000 * table / shares).fillna(0)
        lines = [
            f"Long-term wind climate of {' '.join(self._target.label.split())}",
            f"{latitude:.5f} {longitude:.5f} {height:.2f}",
            f"{len(shares)} 1.00 0.00",
            " " * 5 + "".join(f"{100 * share:9.3f}" for share in shares),
            *(
                f"{limit:5.1f}" + "".join(f"{value:9.3f}" for value in row)
                for limit, row in per_mille.iterrows()
            ),
        ]
        with replacing(path) as scratch:
            scratch.write_text("\n".join(lines) + "\n", encoding="utf-8", newline="\r\n")

    def plot_rose(self, *, ax: Any = None) -> "Figure":
        """The wind rose: the share of time by direction and speed.

        Parameters
        ----------
        ax
            Polar axes to draw on.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.wind import plots

        width = float(f"{self._means().mean() / 2:.1g}")
        table = self.frequency_table(width=width)["estimate"].to_pandas()
        return plots.rose(table, self._target.label, ax)

    @property
    def _units(self) -> str | None:
        return self._target.units

    @property
    def _sectors(self) -> pd.Index:
        count = self._distribution.histograms.shape[1]
        return pd.Index(360 / count * np.arange(count), name="sector")

    def _means(self, years: float | None = None) -> Array:
        check_number("years", years, at_least=1, optional=True)
        # A mean of zero, which the far tail of a very short record can reach, has no distribution.
        return self._long_term.as_climate(years, self._sampling.rng("climate")).ravel().clip(1e-9)

    def _shaped(self, draws: Array) -> Array:
        return draws.reshape(*self._long_term.draws.shape, *draws.shape[1:])


def _overlaps(centres: pd.Index, count: int) -> pd.DataFrame:
    """The share of each sector, by its centre, that lies in each of `count` wider ones."""
    narrow, wide = 360 / len(centres), 360 / count
    apart = np.abs((centres.to_numpy()[:, None] - wide * np.arange(count) + 180) % 360 - 180)
    return pd.DataFrame(np.clip(((narrow + wide) / 2 - apart) / narrow, 0, 1), centres)


def read_power_curve(curve: Any) -> tuple[Array, Array]:
    """The speeds in rising order, and the power at each."""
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
    # Cut-out speeds are under 100 in m/s, knots or mph.
    if speeds[0] < 0 or speeds[-1] > 150 or powers.max() <= 0:
        raise InputError(
            f"power_curve has speeds from {speeds[0]:g} to {speeds[-1]:g} and a greatest power of "
            f"{powers.max():g}. Give the speed first, and then the power."
        )
    return speeds, powers
