"""Recognising column names, such as those of labels, ids, axes and sensors, and extracting the
numbers in names like `X400`.
"""

import re
from collections.abc import Collection, Sequence
from functools import lru_cache

from fknn_jax.io._calendar import SHORT_MONTH
from fknn_jax.io._layout.time_names import SECONDS
from fknn_jax.io._positions import approximate_numbers, is_clock, is_date
from fknn_jax.io._steps import Series
from fknn_jax.io._values import is_numeric

LABEL_NAMES = frozenset({"label", "labels", "class", "classlabel", "classname", "target"})
STATE_NAMES = frozenset(
    {"action", "activity", "activityid", "category", "classid", "condition", "exercise", "fault"}
    | {"gesture", "labelid", "mode", "movement", "stage", "state", "stimulus"}
)
"""Column names that mark the class label in a sensor log, which has one row per time point.

In other tables a column with such a name may be a measurement, so it gets no special treatment.
"""
ID_NAMES = frozenset(
    {"id", "case", "curve", "file", "filename", "index", "instance", "name", "no", "nr"}
    | {"rownames", "sample", "samplename", "series", "spectrum", "subject", "unnamed0"}
    | {"mrn", "patid", "ptid", "subjid", "usubjid"}
)
POSITION_NAMES = frozenset(
    {"t", "x", "time", "timepoint", "timestamp", "date", "position", "frequency", "nm"}
    | {"wavelength", "wavenumber", "ramanshift", "ppm", "mz"}
)
POINT_STEMS = POSITION_NAMES | {""}
"""The prefixes with which a numbered column name denotes a grid position, as in `X400` or `400`."""
SPLITS = frozenset({"train", "training", "test", "testing", "val", "valid", "validation"})
_AXIS = re.compile(r"^\W*(wave|time|freq|pixel)|shift|cm\W{0,2}[-⁻][1¹]|1/cm|\b(nm|ppm|hz|m/z)\b")
_TIME = re.compile(
    r".*(time(stamp|step|point)?s?|elapsed)(in)?([mµun]?s|sec(ond)?s?|min|h|utc|rel|abs|index)?"
    r"|(t|unix|epoch?)(rel|[mµun]?s)?|ms|sec(ond)?s?|minutes?|hours?|days?|millis(econds)?|micros"
    r"|date|datum|(uhr)?zeit|temps|tiempo|tempo"
)
_COUNTDOWN = re.compile(
    r"(countdown|restzeit|(time|sec(ond)?s|min(ute)?s)(left|remaining)|remainingtime)(m?s|min)?"
    r"|remaining(m?s|sec|min)"
)
_COUNTER = re.compile(
    r"(n|sub)?(frame|step|tick|sample|packet|seq(uence)?|index|visit|count(?=er))s?"
    r"(no|nr|num|number|count(er)?|er)?"
)
_FOLLOW_UP = re.compile(
    r"(study|visit|exam|followup|fu|obs|lb|vs)?(date|dy|(day|week|month|year|time)s?)"
    r"((since|from|after|post|of|on).*)?"
)
_SETTING = re.compile(
    r"(config(uration)?|settings?|serial|firmware|version|gain|units?|pathlength|integrationtime"
    r"|scans|averages|constant|cursorpos)(no|nr|number)?"
)
_BOOKKEEPING = re.compile(
    r"(rep(l|licates?|eats?|etitions?)?|scan|run|trial|measurement|well|patient|specimen|sample"
    r"|recording|session|participant|user|epoch)"
    r"(id|no|nr|num|number|index|code|row|col|column)?|ids|samples|names|files"
)
_CHANNEL = re.compile(
    r"(ch|chan|channel|sensor|dim|axis|lead|electrode|adc|ai)\d+\D*"
    r"|.*(acc|gyr|quat|e[emc]g|roll|pitch|yaw|force|torque|pressure|humid|volt|current|temp).*"
)
_TEMPERATURE = re.compile(r"^t\W?[°º]|^temp(erature?)?\b")

_DIGITS = r"\d+(?:[.,]\d+)?(?:[eE][-+]\d+)?"
_WITH_UNIT = re.compile(rf"()([-+−]?(?>{_DIGITS}))(\s*[(\[]?[^\W\d_].*)")  # 4000 cm-1
_NUMBERED = re.compile(  # x.1, X400.5, t_-2, I_400_cm-1
    rf"(.*?)((?:(?<![^\W_])-)?{_DIGITS})(\D*?cm\W{{0,2}}1\W?|\D*)"
)


@lru_cache(maxsize=1024)  # The files of a folder repeat the same few names.
def key(name: str) -> str:
    """Return a column name normalised for comparison: in lower case, and without spaces,
    punctuation or a unit in brackets.
    """
    return re.sub(r"[(\[（].*|[\W_]", "", name.casefold())


def stem(name: str) -> str:
    """Return the normalised column name without its trailing digits, such as `x` for `X400`."""
    return key(name).rstrip("0123456789")


def is_label_name(name: str) -> bool:
    return key(name) in LABEL_NAMES


def is_id_name(name: str) -> bool:
    return key(name) in ID_NAMES or re.search(r"[\W_](?i:id|no|nr)$|[a-z]I[Dd]$", name) is not None


def is_id_or_replicate_name(name: str) -> bool:
    """Return whether a column name suggests ids or replicate numbers, such as `sample` or `rep`.

    The part before a slash counts too, because a table's top left cell may read `Sample/nm`.
    """
    first = re.split(r"[/\\]", name)[0]
    return is_id_name(name) or is_id_name(first) or _BOOKKEEPING.fullmatch(key(first)) is not None


def is_group_name(name: str) -> bool:
    """Return whether a column name suggests the ids of samples or subjects, which may be groups."""
    is_unit = re.fullmatch(r"animal|mouse|donor|group|batch", stem(name).removesuffix("id"))
    return is_id_or_replicate_name(name) or is_unit is not None


def is_position_name(name: str) -> bool:
    """Return whether a column name denotes an axis, as `Wavelength (nm)` or `time` does.

    A name for a single position on an axis, such as `400 nm` or `time1`, does not count.
    """
    if re.search(r"\d\d|^\d(?!/cm)|[a-z_ .]\d$", name.casefold().replace("cm 1", "cm-1")):
        return False
    return key(name) in POSITION_NAMES or _AXIS.search(name.casefold()) is not None


def is_time_name(name: str) -> bool:
    is_time = _TIME.fullmatch(key(name)[:50]) is not None and not is_temperature_name(name)
    return is_time or is_countdown_name(name)


def is_countdown_name(name: str) -> bool:
    """Return whether a column name denotes a clock that runs down, as `remaining (s)` does."""
    return any(_COUNTDOWN.fullmatch(key(text)) for text in (name, re.sub(r"[(\[]", "", name)))


def is_follow_up_name(name: str) -> bool:
    """Return whether a column name denotes the time of a visit, as `study day` or `weeks` does."""
    return _FOLLOW_UP.fullmatch(key(name)) is not None


def is_counter_name(name: str) -> bool:
    """Return whether a column name denotes a running number of time points, such as `frame`."""
    return _COUNTER.fullmatch(key(name)) is not None


def is_setting_name(name: str) -> bool:
    """Return whether a column name denotes a setting of the instrument, such as `gain`."""
    return _SETTING.fullmatch(key(name)) is not None


def is_sensor_name(name: str) -> bool:
    """Return whether a column name denotes a sensor, such as `ch1`, `gyro` or `ax`."""
    return bool(_CHANNEL.fullmatch(key(name)[:50]) or re.fullmatch(".?[xyz]", key(name)))


def is_axis_name(name: str) -> bool:
    return is_position_name(name) or is_time_name(name)


def is_summary_name(name: str) -> bool:
    return key(name) in {"total", "sum", "mean", "average"}


def is_temperature_name(name: str) -> bool:
    """Return whether a column name denotes a temperature, which plate readers log beside the
    curves.
    """
    return _TEMPERATURE.search(name.casefold()) is not None


def are_channels(names: Collection[str]) -> bool:
    """Return whether these column names look like the channels of a multichannel measurement.

    They do if most are sensor names such as `ch1` or `gyro`, or if two of them differ only in an x
    and a y, as `ax` and `ay` do.
    """
    keys = {key(name)[:50] for name in names}
    # Replacing an x by a y turns one name of a pair like `acc_x`, `acc_y` into the other.
    swapped = {k[:i] + "y" + k[i + 1 :] for k in keys for i, c in enumerate(k) if c == "x"}
    sensors = sum(_CHANNEL.fullmatch(k) is not None for k in keys)
    return len(keys) > 1 and (2 * sensors > len(keys) or bool(keys & swapped))


def are_cases(names: Collection[str]) -> bool:
    """Return whether these column names look like those of separate curves, rather than channels.

    They do if most are sample ids (`sample1`) or wells of a plate (`A1`), or if they repeat as
    class labels do.
    """
    wells = [name for name in names if re.fullmatch(r"[A-P]0?[1-9]\d?", name)]
    samples = [n for n in names if is_id_or_replicate_name(stem(n)) or stem(n) in ("cell", "roi")]
    found = wells if min(wells, default="Z") < "C" and "A0" not in names else samples
    return 2 * len(found) > len(names) or 2 * len({*names}) <= len(names)


def split_name(name: str) -> tuple[tuple[str, str], str] | None:
    """Split a column name around its number, and return `((prefix, suffix), number)` as strings.

    For example, `X400nm` gives `(("x", "nm"), "400")`. A time or date counts as a number, with the
    suffix `:`. The result is None if the name has no number.
    """
    if is_numeric(name):
        return ("", ""), name
    if is_clock(name) or (is_date(name) and not SHORT_MONTH.fullmatch(name)):
        return ("", ":"), name
    if len(name) >= 100:
        return None
    match = _WITH_UNIT.fullmatch(name) or _NUMBERED.fullmatch(name)
    return ((match[1].casefold(), match[3].casefold().strip()), match[2]) if match else None


def numbered_runs(names: Sequence[str], without: int | None = None) -> list[list[int]]:
    """Return the groups of column indices whose names differ only in a number, the largest first.

    An example is `X400`, `X402`, `X404`. A group has at least two columns, which need not be
    adjacent. The column `without` is ignored.
    """
    runs: dict[tuple[str, str], list[int]] = {}
    for j, name in enumerate(names):
        if j != without and (parts := split_name(name)):
            runs.setdefault(parts[0], []).append(j)
    return sorted((run for run in runs.values() if len(run) > 1), key=len, reverse=True)


def longest_run(names: Sequence[str]) -> list[int]:
    """Return the largest group of columns whose names differ only in a number, or an empty list."""
    return next(iter(numbered_runs(names)), [])


def channel_runs(names: Sequence[str], runs: list[list[int]]) -> dict[str, list[int]]:
    """Return the columns of each channel by its name, if the `runs` of numbered `names` are the
    channels of one case, like `ax_0` … `ax_29` and `ay_0` … `ay_29`. Otherwise return nothing.

    All runs must have the same numbers. In names like `t0_ch1`, the number that takes more values
    is the position, unless the names begin like `ch1`. Wells of a plate and dates are not channels.
    """
    if len(runs) < 2:
        return {}
    used = [names[j] for run in runs for j in run]
    numbers = {tuple(numbers_in([names[j] for j in run]) or ()) for run in runs}
    has_year = re.search(r"(19|20)\d\d\D\d", used[0])
    if len(used) < 6 or len(numbers) > 1 or are_cases(used) or has_year:
        return {}
    starts_with_sensor = is_sensor_name(re.split(r"(?<=\d)\D", used[0])[0])
    if (
        not starts_with_sensor
        and len(runs) > len(runs[0])
        and numbers_in([names[run[0]] for run in runs])
    ):
        runs = list(map(list, zip(*runs, strict=True)))
    titles = []
    for run in runs:
        first, last = (re.split(r"(\d+(?:[.,]\d+)?)", names[j]) for j in (run[0], run[-1]))
        if first[-1].strip() in SECONDS:  # The unit in `glucose_30min` belongs to the position.
            first = first[:-1]
        shared = (a for a, b in zip(first, last, strict=False) if a == b)
        titles.append("".join(shared).strip(" _.-:[]()").removeprefix("t_").removesuffix("_t"))
    return dict(zip(titles, runs, strict=True)) if len({*titles} - {""}) == len(runs) else {}


def numbers_in(names: Sequence[str]) -> list[str] | None:
    """Return the number in each name as a string, or None if the names differ in anything else."""
    if all(re.fullmatch(r"\d{4}-\d\d", name) and name[:4] == names[0][:4] for name in names):
        return [name[5:] for name in names] or None  # Samples are often numbered within a year.
    parts = [part for name in names if (part := split_name(name))]
    if len(parts) == len(names) and len({around for around, _ in parts}) == 1:
        return [number for _, number in parts]
    # Names like 'Abs 400 run 2' have several numbers, of which exactly one must vary.
    pieces = [re.split(f"({_DIGITS})", name) for name in names]
    if len(set(map(len, pieces))) != 1:
        return None
    varying = [slot for slot in zip(*pieces, strict=True) if len(set(slot)) > 1]
    return list(varying[0]) if len(varying) == 1 and all(map(is_numeric, varying[0])) else None


def positions_in(names: Sequence[str]) -> Series:
    """Return the number in each name as a float, or none if the names differ in anything else."""
    return approximate_numbers(numbers_in(names) or [])
