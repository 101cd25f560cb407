"""Dates and calendars, and the conversion of any input to a series on a regular time axis."""
