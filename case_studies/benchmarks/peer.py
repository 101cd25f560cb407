"""statsforecast on series from standard input. It needs pandas 2, so it has its own environment."""

import json
import sys
import time

import numpy as np
from statsforecast import models

if __name__ == "__main__":
    name, series, period, horizon = json.load(sys.stdin)
    model, start = getattr(models, name)(season_length=period), time.perf_counter()
    found = [model.forecast(np.array(y), horizon, level=[90]) for y in series]
    rows = [[np.asarray(f[key]).tolist() for key in ("mean", "lo-90", "hi-90")] for f in found]
    json.dump([time.perf_counter() - start, rows], sys.stdout)
