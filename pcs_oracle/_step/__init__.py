"""Judge one step of other people's training, from the tensors that it has anyway.

Autodiff gives the loss's gradient in the sent samples, and its sum over B_m is G_m on any channel.
So the value and the gradients must obey identities that need no model of the channel or of the
demapper; docs/derivation.md has them.

`inputs` checks the tensors. Then each way to write a step, right or wrong, is tried in turn:
`losses` finds what gives the loss, `scalings` what gives the sent samples, and `channel_terms`,
`transmitter`, `table` and `gradients` what gives the gradients. `passes` picks from these `forms`
the one with the fewest faults. `channel` judges what was received, and `verdict` puts it all into
words, with the `doubts` of a pass or the `failures` that have no name.
"""
