"""The checks that a table with one point per row has lost no channel, and mixed none up."""

from collections.abc import Iterable

import numpy as np

from fknn_jax._runtime.checks import warn
from fknn_jax.io._dataset import (
    PassedOver,
)
from fknn_jax.io._layout.names import (
    is_group_name,
    key,
)
from fknn_jax.io._layout.roles import Roles
from fknn_jax.io._layout.windows import Rows
from fknn_jax.io._options import Options
from fknn_jax.io._table import Table
from fknn_jax.io._values import is_missing, is_numeric, quoted, whole_number


def unread_channels(table: Table, columns: Iterable[int]) -> list[PassedOver]:
    """Return those of the unused `columns` that hold measurements among text such as `<0.5`."""
    parts = []
    for j in filter(table.holds_text, columns):
        cells = {*table.column(j)[:5000]}
        if sum(is_numeric(cell) and whole_number(cell) is None for cell in cells) > 2:
            word = min(cell for cell in cells if not is_numeric(cell) and not is_missing(cell))
            what = f"{table.listing([j])}, which has text like {quoted(word)} among its numbers"
            advice = "Write a number or NaN in each cell, or name the channels with curve=."
            parts.append(PassedOver(what, advice))
    return parts


def warn_of_doubtful_columns(
    table: Table, roles: Roles, label: int | None, options: Options
) -> None:
    """Warn if one channel has several units in a column of units, or if a column of text that was
    needed to tell the cases apart may rather name their channels.
    """
    channel = [] if roles.channel is None else [roles.channel]
    for j in range(table.width):
        if key(table.name(j)) in ("unit", "units") and j not in roles.ids:
            written = table.part([i for i, cell in enumerate(table.column(j)) if cell])
            if written.distinct(*channel, j) > written.distinct(*channel):
                warn(f"A channel has several units in {table.listing([j])}. Convert them to one.")
    unnamed = [j for j in roles.ids if not is_group_name(table.name(j))]
    if options.long or channel or len(unnamed) != 1 or len(roles.ids) < 2 or len(roles.values) > 1:
        return
    [j] = unnamed
    if j != label and table.holds_text(j) and 2 * table.distinct(j) <= table.distinct(*roles.ids):
        warn(
            f"Each value of {table.listing([j])} was read as a case of its own. Pass "
            f"channel={table.name(j)!r} if they are the channels of one case, or confirm the ids "
            "with long=."
        )


def warn_of_absent_channel(table: Table, cases: list[Rows], channels: Rows, j: int) -> None:
    """Warn if a channel occurs in only some of the cases of a long-format table.

    `cases` holds each case's row indices, `channels` each row's channel number, and column `j` the
    channel names. The usual cause is a misspelt channel name or id, which would otherwise silently
    become an extra channel or case.
    """
    cases_with_channel = np.bincount(np.concatenate([np.unique(channels[rows]) for rows in cases]))
    rarest = np.where(cases_with_channel, cases_with_channel, len(cases)).argmin()
    if 0 < cases_with_channel[rarest] < len(cases):
        row = np.argmax(channels == rarest)
        warn(
            f"The channel {quoted(table.rows[row][j])} of line {table.lines[row]} is in only "
            f"{cases_with_channel[rarest]} of the {len(cases)} cases, and NaN in the others. Check "
            "how the channels and the ids are spelt."
        )
