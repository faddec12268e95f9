"""What every check knows. It works on plain arrays, and imports no check.

A batch's `symbols` are weighed by one of the `estimators`, and the demapper's output gives their
`scores`. `terms` lists the ways to write the gradient in p, and `baselines` what may be subtracted
in it. `counts`, `noise` and `matched` are the statistical tests, and `reception` applies the last
two. `mistakes`, `findings` and `unjudged` hold what a check can say, and `ending` makes the report.
"""
