"""Locating the data in a file that also holds other things.

Three rules do this, at different stages of a reading and on different evidence.

`preamble`
    skips a long preamble of a text file. It runs before the separator is known, so it compares raw
    lines.
`sections`
    divides a grid that holds several tables at their headers, and picks one table. It runs on every
    grid that is not transposed.
`runs`
    finds consecutive rows with the same pattern of numbers, dates and words, and needs no header.
    It is the fallback that `search` uses when the first reading has failed.
"""
