"""The command line.

`app` declares the commands. A typical one reads a table (`tables`), fits an estimator to it
(`jobs`, `fitting`), turns the fit into an `Answer` (`answers`), and writes answer.csv, fit.nc and
report.html (`output`, `report`).
"""

from bayeswave.cli.app import main

__all__ = ["main"]
