"""`check_loss`: judge one training step by asking its own autodiff graph.

VJP(t: v) is the gradient of v . t in the parameters, for a tensor t and a constant v. Such
products, and the values of a few tensors, are all that the tests use; none uses the loss's value.
docs/derivation.md derives them.

    inputs, step      the arguments, with a row for each sample; the products and their rounding
    readings, weights test 1: the loss is a cross-entropy, whose weights suit the draws
    gradient          test 2: what bypasses the demapper is the entropy term and the sampling term
    constants, transmitter, power
                      test 3: what is constant in the system has no gradient in the graph
    noise, reception  y is what the channel makes of x; the exact rate, and the demapper's loss
    verdict           runs the tests, and puts their findings into a report
"""
