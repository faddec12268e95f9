"""`check_loss`: judge one training step by asking its own autodiff graph.

VJP(t: v) is the gradient of v . t in the parameters, for a tensor t and a constant v. Such
products, and the values of a few tensors, are all that the tests use; none uses the loss's value.
A product is linear in v, so VJP(t: 1.37 v) / 1.37 - VJP(t: v) measures its rounding.

    inputs, step      the arguments, with a row for each sample; the products and their rounding
    readings, weights test 1: the loss is a cross-entropy, whose weights suit the draws
    gradient          test 2: what bypasses the demapper is the entropy term and the sampling term
    constants, transmitter, power
                      test 3: what is constant in the system has no gradient in the graph
    noise, reception  y is what the channel makes of x; the exact rate, and the demapper's loss
    verdict           runs the tests, and puts their findings into a report

Tests 1 and 2 have their formulas at the top of their files. In test 3, each of these products must
vanish, beside the same product with random signs:

    p sums to 1                   VJP(p: 1)
    the posteriors sum to 1       VJP(output: the part of its gradient that moves all logits alike)
    the draw is not in the graph  VJP(x: v) in p's parameters, where v sums to 0 over each B_m
    the power is constant         VJP(x: 2 p_m x_n / |B_m|, p: |x_m|^2), or likewise for the peak
    the channel has no memory     the gradient in half of the samples, of the other half's scores
"""
