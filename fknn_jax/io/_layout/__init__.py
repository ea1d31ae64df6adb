"""Finding the curves, the grid and the labels in the table or the arrays that a file holds.

A table has one of three layouts: one curve per row (`rows.py`), one curve per column
(`columns.py`), or one point per row (`points.py`). Unless an option names the layout, the rules in
`rules.py` choose it from the evidence that `point_evidence.py` and `column_evidence.py` collect.
`decide.py` is the entry point.
"""
