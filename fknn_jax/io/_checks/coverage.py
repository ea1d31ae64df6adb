"""The check that all of a file is accounted for."""

from collections.abc import Iterable

from fknn_jax._runtime.checks import warn
from fknn_jax.io._dataset import (
    Dataset,
    PassedOver,
    abbreviated,
    describe_unused_lines,
    passed_over_in,
    with_notes,
    with_passed_over,
)
from fknn_jax.io._options import Options
from fknn_jax.io._table import Table, count_filled
from fknn_jax.io._values import is_numeric


def with_omissions_reported(data: Dataset) -> Dataset:
    """Warn if the readers passed over a class, or at least as many values as a curve has, and
    return the data set with a printed line that lists such parts.

    Smaller parts are usually an instrument's settings.
    """
    classes = set() if data.y is None else {*data.y.astype(str)}
    size = min(curve.size for curve in data.x)
    parts = [p for p in passed_over_in(data) if p.size >= size and p.label not in classes]
    if parts:
        warn(f"The result leaves out {parts[0].what}. {parts[0].advice}")
    return with_notes(data, omitted=abbreviated([part.what for part in parts]))


def with_skipped_lines(
    data: Dataset, file: Table, used: Iterable[int], options: Options
) -> Dataset:
    """Return the data set with a record of the lines of `file` whose numbers are not in `used`.

    Rows of numbers above or below the table are recorded as data that were passed over, unless the
    user has chosen the table with `skip=`.
    """
    used = {*used} - {0}
    data = with_notes(data, skipped=describe_unused_lines(file.lines, used))
    first, last, counts = min(used), max(used), {}
    for row, line in zip(file.rows, file.lines, strict=True):
        if not first <= line <= last:
            count = sum(map(is_numeric, row))
            if 2 * count > count_filled(row) and count > 1:
                counts[line] = count
    if options.skip is not None or len(counts) < 2:
        return data
    advice = (
        f"If they are data, save them in a file of their own. Otherwise pass skip={first - 1} to "
        "confirm the table that was read."
    )
    what = f"the numbers in {describe_unused_lines(counts, [])}"
    return with_passed_over(data, [PassedOver(what, advice, sum(counts.values()))])
