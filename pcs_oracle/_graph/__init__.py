"""Judge a PyTorch loss by asking its own graph, with no model of the transmitter or the channel.

VJP(t: v) is the gradient of v . t in the parameters, with v constant; `autograd` alone computes it.
`inputs` checks the arguments, and `outputs` lists the ways to read the demapper's. Three tests
follow, of which none uses the loss's value. The first is of the `weights` that the loss gives the
scores, and the second of the `gradient` in p, whose `faults` are then named; `readings` runs both.
The third is of the transmitter's `draw` and `power`, which is a mean of `energies`. Where that
changes, `normalizers` tells why. `channel` judges what was received, and `verdict` puts it all into
words.
"""
