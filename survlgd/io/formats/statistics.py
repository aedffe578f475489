"""SAS and Stata files. Both store a date as a number, and only its display format says of what."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from survlgd.errors import import_extra
from survlgd.io.formats.memory import from_memory
from survlgd.io.raw import RawTable
from survlgd.options import ReadOptions

# By format, the unit that is counted from 1960.
_UNITS = {
    r"%-?(td|d).*": "D",
    r"%-?t[cC].*": "ms",
    r"%-?tm.*": "M",
    r"%-?tq.*": "3M",
    r"%-?th.*": "6M",
    r"(?i)(datetime|dateampm|mdyampm|dt[a-z]+|nldatm[a-z]*|(e|b|is)8601d[tnzx]|eurdfdt)[\d.]*": "s",
    r"(?i)(date|(ddmmyy|mmddyy|yymmdd|yymm|mmyy|yyqr?)[bcdnps]?|monyy|yymon|word(date|datx)|week(date|datx)"
    r"|julian|nldate[a-z]*|(e|b|is)8601da|eurdf(dd|de|my|wdx|wkx))[\d.]*": "D",
}


def read_statistics_file(path: Path, options: ReadOptions) -> RawTable:
    pyreadstat = import_extra("pyreadstat", "sas", f"Reading {path.name}")
    read = pyreadstat.read_dta if path.suffix.lower() == ".dta" else pyreadstat.read_sas7bdat
    try:
        # It sets aside memory for as many rows as the header claims.
        rows = read(str(path), encoding=options.encoding, metadataonly=True)[1].number_rows or 0
        if not 0 <= rows <= path.stat().st_size:
            raise RuntimeError(f"its header claims {rows:,} rows")
        # It converts only the formats on a list of its own.
        frame, about = read(str(path), encoding=options.encoding, disable_datetime_conversion=True)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise RuntimeError(error) from error
    dates = {
        name: _dates(frame[name], unit)
        for name, shown in about.original_variable_types.items()
        for pattern, unit in _UNITS.items()
        if shown and re.fullmatch(pattern, shown)
    }
    if about.variable_value_labels:  # Stata keeps categories as labelled numbers
        frame = pyreadstat.set_value_labels(frame, about, formats_as_category=False)
    numbers = frame.select_dtypes("float")  # SAS has no integers, and an id must not come back as 123.0
    whole = numbers.columns[((numbers % 1 == 0) & (numbers.abs() < 2**53)).all()]
    frame = frame.astype(dict.fromkeys(whole, "int64"))
    table = from_memory(frame.mask(frame == ""), path.name, options.columns)
    for name, values in dates.items():
        table = table.with_column(name, values)
    return table


def _dates(counts: pd.Series, unit: str) -> pa.Array:
    values = pd.to_numeric(counts, errors="coerce").to_numpy(float)
    blank = ~(np.abs(values) < 1e15)
    steps = np.floor(np.where(blank, 0, values)).astype(np.int64).astype(f"timedelta64[{unit}]")
    if unit.endswith("M"):  # as text without a day, so that each role takes its own end of the month
        return pa.array(np.datetime_as_string(np.datetime64("1960-01") + steps, "M"), mask=blank)
    return pa.array((np.datetime64("1960-01-01") + steps).astype("datetime64[D]"), mask=blank)
