"""Judge the answers that a function gives on the oracle's own cases.

For each case, `calls` asks the code, and `outcomes` makes `readings`: the answer beside the
reference of a `trial`, or beside what follows from the code's `own_scores`, in the nearest of the
right `forms`. `posterior_sums` tests where such scores came from. After a pass, `visibility` finds
what it has not shown. After a failure, `advice` looks for a way out, and `diagnosis` for the known
mistakes. `verdict` puts it all into words.
"""
