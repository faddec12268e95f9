"""Read constellations, labels and probabilities from users' files, in one pipeline.

formats      bytes become columns, named or not; `cells`, `table` and `literal` parse the text
sweeps       the columns are split into a part for each operating point
roles        each column of a part gets its role: a coordinate, labels or p
joining      a separate table is put into the order of the constellation
saved        the results that the commands write, which need no guess
reading      the public functions
"""
