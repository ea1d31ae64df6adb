"""The nearest-neighbour search, which turns curves into each ensemble member's votes.

`plan` groups the members, `batch` preprocesses the curves, `embedding` computes feature vectors
from them, and `votes` counts the classes of the nearest neighbours. The logit that combines the
votes is not part of this package.
"""
