"""The grid of a curve, and the rescaling, centring, smoothing and differentiation of curves."""
