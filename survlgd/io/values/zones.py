"""Instants to the local times whose dates are meant."""

import pyarrow as pa
import pyarrow.compute as pc

from survlgd.io.raw import is_text, matches

_INSTANT = r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?(Z|[+-]\d\d(:?\d\d)?)$"
_IN_UTC = r"(Z|\+00(:?00)?)$"
_SAMPLE = 2000


def local_times(cells: pa.ChunkedArray, zone: str | None) -> tuple[pa.ChunkedArray, str]:
    """The cells in `zone`, or else in their own; and their times of day, if those suggest a missing zone.

    A timestamp without a zone is UTC where `zone` is given, since that is how Spark and Hive store one.
    """
    if is_text(cells):
        head = cells[:_SAMPLE].drop_null().cast(pa.string())
        if not len(head) or not matches(head, _INSTANT).all() or not (zone or matches(head, _IN_UTC).all()):
            return cells, ""
        try:
            cells = cells.cast(pa.string()).cast(pa.timestamp("us", "UTC"))
        except pa.ArrowInvalid:  # the reader of dates names the cell
            return cells, ""
    if not pa.types.is_timestamp(cells.type):
        return cells, ""
    if zone:
        return pc.local_timestamp(cells.cast(pa.timestamp(cells.type.unit, zone))), ""
    if cells.type.tz not in (None, "UTC", "Etc/UTC", "+00:00"):
        return pc.local_timestamp(cells), ""
    cells = cells.cast(pa.timestamp(cells.type.unit))
    times = cells[:_SAMPLE].drop_null().cast(pa.time64("us"), safe=False).unique().to_pylist()
    shifted = 0 < len(times) <= 3 and any(
        time.hour > 12 for time in times
    )  # summer and winter differ by an hour
    shifted &= all(
        (time.hour > 12 or not time.hour) and not time.minute % 30 and not time.second for time in times
    )
    return cells, " or ".join(f"{time:%H:%M}" for time in sorted(times)) if shifted else ""
