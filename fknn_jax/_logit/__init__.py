"""The penalised multinomial logit with nonnegative weights, and its solver.

The input is the votes of the ensemble's members (k-nearest-neighbour classifiers), never curves. In
array shapes, n counts the cases, G the classes, H = G − 1 the log odds, p the members, q the
unpenalised covariates, L the lambdas, W the lambdas of one batch, and D all the coefficients.
"""
