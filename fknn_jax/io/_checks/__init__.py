"""The last stage of reading, which checks the result whatever the format and the layout were.

Each module asks one question: whether all of the file is accounted for (`coverage.py`, and
`channels.py` for long tables), whether each curve looks like a measurement (`measurements.py`),
whether the axis looks like an axis (`axis.py`), whether the files agree (`agreement.py`), and
whether each case has its own label and group (`labels.py`). Where the right reading is plain, a
check corrects the result and adds a line to the printed `Dataset`. Where it is not, the check warns
or refuses. `stage.py` calls them.
"""
