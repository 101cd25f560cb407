"""Wind resource assessment by measure-correlate-predict, on top of the regressions.

A mast measures the wind at a site for a short campaign. A regression relates it to a reference that
covers many years, and so predicts the site's long-term wind.

Before a fit, `speeds`, `sensors` and `agreement` check the mast's readings and the reference. After
it, `assessment` and `simulation` turn any regression into a long-term mean, a long-term record and
a wind resource. `sector_regression` is the industry's usual regression.
"""
