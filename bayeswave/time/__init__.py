"""Time: dates, calendars and clocks, and any input as a series on a regular time axis."""
