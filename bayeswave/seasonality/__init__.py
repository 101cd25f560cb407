"""Finding the periods of a series, and the fixed cycles that the point methods remove."""
