"""What every job shares: input, time axes, results, fits and their storage."""
