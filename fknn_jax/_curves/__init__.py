"""The axis of a curve, and its centred and differentiated views."""
