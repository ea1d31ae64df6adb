"""From the curves of some files, and labels and grids in others, to one data set."""
