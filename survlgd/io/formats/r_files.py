"""R's .rds, .rda and .RData files. Each data frame in one is a table, which `sheet` picks by its name."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from survlgd.errors import InputError, import_extra
from survlgd.io.formats.text import as_utf8
from survlgd.io.formats.typed_tables import from_memory, with_whole_numbers
from survlgd.io.raw import RawTable, Sibling
from survlgd.io.roles import roles_among
from survlgd.options import ReadOptions

R_FILES = (".rds", ".rda", ".rdata")


def read_r_file(path: Path, options: ReadOptions) -> list[RawTable]:
    rdata = import_extra("rdata", "r", f"Reading {path.name}")
    constructors = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": _dates,
        "POSIXct": _instants,
        "integer64": _long_integers,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of each class that it reads as its parent, such as a tibble
        try:
            parsed = rdata.parser.parse_file(path, extension=path.suffix.lower())
            unmarked = _unmarked_texts(parsed.object, rdata.parser)
            _, encoding, notes = as_utf8(b" ".join(unmarked), path.name, options.encoding)
            content = rdata.conversion.convert(parsed, constructors, default_encoding=encoding)
        except InputError:
            raise
        except Exception as error:  # it has no class of its own for a damaged file
            raise RuntimeError(str(error) or "it is no file of R's") from error
    objects = content if isinstance(content, Mapping) else {None: content}
    frames = {name: frame for name, frame in objects.items() if isinstance(frame, pd.DataFrame)}
    if not frames:
        raise InputError(f"{path.name} holds no data frame. Save one, after as.data.frame() if need be.")
    tables = []
    for name, frame in frames.items():
        label = path.name if name is None else f"{path.name} [{name}]"
        table = from_memory(with_whole_numbers(frame.reset_index(drop=True)), label, options.columns)
        tables.append(replace(table, sheet=None if name is None else str(name), notes=tuple(notes)))
    siblings = tuple(
        Sibling(table.name, len(table), "account_id" in roles_among(table.columns, options.columns))
        for table in tables
    )
    return [replace(table, siblings=siblings) for table in tables]


def _unmarked_texts(root: Any, parser: Any) -> set[bytes]:
    """The texts that are not ASCII and for which R has recorded no encoding, as old Windows files have."""
    marks = parser.CharFlags.UTF8 | parser.CharFlags.LATIN1 | parser.CharFlags.ASCII
    texts = set()
    waiting = [root]
    while waiting:
        node = waiting.pop()
        if isinstance(node, list | tuple):
            waiting += node
        elif isinstance(node, parser.RObject) and node.info.type is parser.RObjectType.CHAR:
            if node.value and not node.info.gp & marks and not node.value.isascii():
                texts.add(node.value)
        elif isinstance(node, parser.RObject):
            waiting += [node.value, node.attributes, node.tag]
    return texts


def _floats(values: Any) -> Any:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan) + 0.0


def _dates(days: Any, _: Mapping[str, Any]) -> Any:
    return pd.to_datetime(np.floor(_floats(days)), unit="D", errors="coerce").array


def _instants(seconds: Any, attributes: Mapping[str, Any]) -> Any:
    zone = str(next(iter(attributes.get("tzone", ())), "")) or "UTC"
    return pd.to_datetime(_floats(seconds), unit="s", utc=True, errors="coerce").tz_convert(zone).array


def _long_integers(bits: Any, _: Mapping[str, Any]) -> Any:
    """The package bit64, which data.table uses for long ids, keeps them in the bits of a double."""
    values = np.asarray(bits, np.float64).view(np.int64)
    return pd.arrays.IntegerArray(values, values == np.iinfo(np.int64).min)
