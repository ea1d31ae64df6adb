"""The order in which the checks run: first on each file, and then on the whole data set."""

from fknn_jax.io._checks import axis, measurements
from fknn_jax.io._checks.coverage import with_omissions_reported
from fknn_jax.io._checks.missing_codes import without_missing_codes
from fknn_jax.io._dataset import Dataset
from fknn_jax.io._options import Options


def check_file(data: Dataset, options: Options) -> Dataset:
    """Return one file's data set with the corrections that must precede its joining with others."""
    data = axis.with_ordered_positions(data)
    if not options.names_the_curves:
        data = measurements.without_auxiliary_curves(data)
    return data


def check_curves(data: Dataset, options: Options) -> Dataset:
    """Return the data set of all files with the remaining corrections, and warn of any doubts.

    Columns that the user has chosen as the curves are taken to be measurements.
    """
    data = without_missing_codes(with_omissions_reported(data))
    if not options.names_the_curves:
        data = measurements.without_counting_channels(data)
        if options.skip is None:
            data = measurements.without_header_values(data)
        measurements.warn_of_settings_and_references(data)
        measurements.warn_of_summaries(data)
        measurements.warn_of_hidden_positions(data)
        if not options.layout:
            axis.warn_if_transposed(data)
    return axis.with_elapsed_times(data, options)
