"""Wind resource assessment, on top of the regressions.

Before a fit, `speeds`, `sensors` and `agreement` check a mast's readings and its reference. After
it, `assessment` and `simulation` turn any regression into a long-term mean, a long-term record and
a wind resource. `sector_regression` is the industry's usual method.
"""
