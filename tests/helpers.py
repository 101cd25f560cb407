import json
from pathlib import Path

import numpy as np


def reference(name):
    return json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())


def model_values(model, posterior):
    """The draws under the names, and on the scales, that the model's log density takes."""
    to_value = {None: lambda v: v, "log": np.log, "logodds": lambda v: np.log(v / (1 - v))}
    return {
        model.rvs_to_values[rv].name: to_value[getattr(model.rvs_to_transforms[rv], "name", None)](
            posterior[rv.name].values
        ).astype(rv.dtype)
        for rv in model.free_RVs
    }
