"""Reading time series from files as people save them, and averaging them to a longer step.

`reading.read_series` takes a file through these stages.

1. **Open it.** `sources` unpacks the file and recognises its format. Parquet and netCDF (`binary`)
   already have named, typed columns, and go straight to stage 4.
2. **Split it into a grid of text cells** (`grid`). Workbooks go through `binary`, HTML through
   `markup` and JSON through `json_records`. Other text goes through `text`, which is helped by
   `decoding`, `separators` and `aligned`. A file may offer several grids, such as one for each
   sheet or each possible separator. These are its `pages`.
3. **Find the table in the grid.** `tables` transposes a grid whose time runs across the columns
   (`reshaping`), or else picks one of the tables in it (`locating`). Then `layout` and `headers`
   find the first row of data, and the columns' names and units.
4. **Keep the rows of data.** `body` drops comments and footnotes. With `reshaping` it also drops
   annual totals, and turns a table of years by months into one row for each month.
5. **Find the time index** (`times`), and check the order of its dates (`date_checks`).
6. **Convert the other columns to numbers** (`conversion`), and look for numbers such as -999 that
   stand for a missing value (`codes`). `times` then puts the oldest row first.

If the outcome suggests that the wrong part of the file was read, `search` repeats stages 3 to 6
on another page or from another line. Warnings are held back until one reading has been chosen, and
`messages` then issues them. Every stage uses `cells` to tell numbers, gaps and words apart.

Two modules stand beside this path. `date_lists` reads a list of dates, such as holidays, and
`resampling` averages a table into hours, days or months.

Throughout, a *line* is a position in the file, counted from 1 as in messages. A *row* of a grid is
counted from 0. The *key column* is the first column of dates, or else the first column in use.
"""
