"""Small data sets, and functions that write them to files, for the tests of the final checks."""

import numpy as np

NM = 400 + 2.0 * np.arange(24)
SPECTRA = (0.5 + 0.3 * np.sin(NM / 9 + np.arange(6)[:, None])).round(4)
TREES = ["oak", "elm"] * 3


def motion(steps, channels, seed=0):
    """Return a smooth recording with a little noise, `(steps, channels)`."""
    noise = 0.05 * np.random.default_rng(seed).normal(size=(steps, channels))
    return (np.sin(np.arange(steps)[:, None] / 15 + np.arange(channels)) + noise).round(4)


def text(rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def write(folder, files, separator=","):
    """Write the rows of each file, given by its name, into the folder, and return the folder."""
    for name, rows in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text(rows, separator), "utf-8")
    return folder


def jcamp(*blocks):
    """Return a JCAMP-DX file with a block for each pair of a title and the lines of its points."""
    head = "##TITLE={}\n##JCAMP-DX=4.24\n##XUNITS=NANOMETERS\n##YUNITS=COUNTS\n##NPOINTS={}\n"
    return "".join(
        head.format(title, len(lines)) + "\n".join(["##XYPOINTS=(XY..XY)", *lines, "##END=\n"])
        for title, lines in blocks
    )


def pairs(values, positions=NM):
    return [f"{position}, {value}" for position, value in zip(positions, values, strict=True)]
