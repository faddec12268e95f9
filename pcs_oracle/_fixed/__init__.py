"""`check` and its kin: hold the answers of the code under test against the reference.

cases        the fixed inputs
answers      call the code, and check what it returns
trial        the right numbers of one case, and their tolerances
estimators   the right ways to weight the samples
comparison   one answer beside the nearest right form of an estimator
switches     one forward pass, with a switch for each mistake; `nodes` has the outputs it runs on
diagnosis    the switches that explain a failure, and those that a pass has not ruled out
verdict      the report
checks, sampled, result, vectors   the public functions
"""
