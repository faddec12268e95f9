"""Ground truth: quadrature, Newton steps for the capacity, and exact optimisation.

It uses no samples, and shares no scoring code with the estimators that it judges.
"""
