"""Ground truth: quadrature, Newton steps for the capacity, and exact optimisation.

It uses no samples, and shares no scoring code and no term with the estimators that it judges.
"""
