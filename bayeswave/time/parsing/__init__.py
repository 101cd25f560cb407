"""Reading dates and times from text and from columns of numbers.

The modules go from one cell to a whole table:

- dates.py parses one cell of text.
- date_forms.py defines a `Reading`, one interpretation of some columns as a time index.
- text_dates.py and number_dates.py make the readings of one column of text, or of numbers.
- number_columns.py decides whether a column of numbers is a time at all.
- date_parts.py refines a reading by a further column, such as a month or an hour.
- time_columns.py collects the readings of a table, and ranks them.

The index of every table and column here holds line numbers, which error messages quote.
"""
