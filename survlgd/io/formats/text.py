"""Delimited text to a table: the encoding, the delimiter and the header are ours to decide, Arrow parses."""

import codecs
import csv
import io
import mmap
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from survlgd.errors import InputError, listed
from survlgd.io.formats.headers_footers import column_names, header_row, is_decoration
from survlgd.io.raw import EXAMPLES, Note, RawTable, is_text, matches, without_padding
from survlgd.io.roles import DATE_ROLES, MONEY_ROLES, roles_among, roles_named
from survlgd.io.values.numbers import proves_mark
from survlgd.limits import MAX_LINE_BYTES, MAX_TITLE_ROWS
from survlgd.options import ReadOptions, option
from survlgd.wording import of_reading as wording

Bytes = bytes | bytearray | mmap.mmap
_SAMPLE_ROWS = 300
_DELIMITERS = ",;\t|"
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"]
# Currency signs, spaces and dashes say nothing of the language, and are cp1252's where they stand alone.
_SIGNS = b"\x80\x92\x96\x97\xa0\xa3\xa5"


def read_text(data: Bytes, name: str, options: ReadOptions) -> RawTable:
    data, encoding, notes = as_utf8(data, name, options.encoding)
    start = len(codecs.BOM_UTF8) if data[:3] == codecs.BOM_UTF8 else 0
    lines = _first_lines(data, start, name)
    delimiter = _delimiter(lines, name, options)
    rows, ends = _split(lines, delimiter)
    position = -1 if options.names else header_row(rows, options.columns)
    below = rows[position + 1 :]
    last_is_whole = len(lines) < _SAMPLE_ROWS and lines[-1][-1] in "\r\n"
    whole = below if last_is_whole else below[:-1]
    sample = [row for row in whole if not is_decoration(delimiter.join(row), delimiter)]
    names = column_names(_as_wide_as(list(options.names) or rows[position], sample or below), name)
    if any(any(row) and not row[0].lower().startswith("sep=") for row in rows[: max(position, 0)]):
        notes.append(Note(wording.title_rows_skipped(name), rows=position))
    header_lines = 0 if options.names else ends[position]
    body = start + len("".join(lines[:header_lines]).encode())
    regular = [row for row in sample if len(row) == len(names)]
    if delimiter == "," and not options.decimal and (example := _doubtful_point(names, regular, options)):
        notes.append(Note(wording.decimal_point_assumed(name, example), kind="warning"))
    types, point_is_proven = _clean_types(names, regular, delimiter, options)
    detected = [("encoding", encoding), ("delimiter", delimiter)]
    if pa.float64() in types.values() and any("." in cell for row in sample for cell in row):
        detected.append(("decimal", "."))
    quoted = data.find(b'"', body) >= 0
    reader = _Reader(pa.py_buffer(data).slice(body), name, names, delimiter, quoted, header_lines + 1)
    if quoted:
        reader.check_last_quote()
    table = reader.clean(types)
    if table is None:
        table = reader.tolerant()
        point_is_proven = False
    if quoted:
        reader.check_quotes(table)
    kept = None
    if reader.skipped:
        kept = np.delete(np.arange(len(table) + len(reader.skipped)), reader.skipped)
        notes.append(Note(wording.footer_lines_skipped(name), rows=len(reader.skipped)))
    if data[-1:] not in (b"\n", b"\r"):
        _refuse_cut_number(bytes(data[-2000:]).splitlines()[1:], delimiter, name)
        notes.append(Note(wording.last_line_unended(name), rows=1))
    return RawTable(
        name,
        table,
        first_row=reader.first_row,
        kept=kept,
        untyped=True,
        point_is_usual=delimiter == ",",
        point_is_proven=point_is_proven,
        notes=tuple(notes),
        detected=tuple(detected),
    )


def _refuse_cut_number(last_lines: Sequence[bytes], delimiter: str, name: str) -> None:
    """Where the rows above end in cents and the last does not, the file ends inside a number."""
    endings = [re.sub(rb"\d", b"0", line.split(delimiter.encode())[-1][-4:]) for line in last_lines]
    if len(endings) > 10 and set(endings[:-1]) in ({b"0.00"}, {b"0,00"}) and endings[-1] != endings[0]:
        raise InputError(
            f"{name} seems cut short: its last row has no line end, and ends unlike the others. "
            "Export it again, or end that line."
        )


def as_utf8(data: Bytes, name: str, encoding: str | None) -> tuple[Bytes, str, list[Note]]:
    head = bytes(data[:4096])
    notes = []
    marked = next((codec for mark, codec in _BYTE_ORDER_MARKS if head.startswith(mark)), None)
    encoding = marked or encoding or _utf16_without_mark(head)
    if encoding is None:
        _refuse_binary(data, name)
        if _is_utf8(data):
            return data, "utf-8", []
        encoding, example = _code_page(data, name)
        notes.append(Note(wording.encoding_guessed(name, encoding, example), kind="warning"))
    try:
        data = codecs.decode(data[:], encoding).encode()
    except (UnicodeError, LookupError, AttributeError) as error:
        raise InputError(
            f"{name} cannot be read as {encoding} ({error}). It is cut short, or has another encoding: "
            f"name it, such as {option('encoding', 'cp1250')}."
        ) from error
    _refuse_binary(data, name)
    return data, encoding, notes


def _utf16_without_mark(head: bytes) -> str | None:
    even = head[0::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 20 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _refuse_binary(data: Bytes, name: str) -> None:
    if data.find(b"\0", 0) >= 0 or len(re.findall(rb"[\x01-\x08\x0e-\x19]", data[:4096])) > 4:
        raise InputError(
            f"{name} is not a text table: it holds binary data. It is damaged, or of a format that is not "
            "read. Export it again as CSV, Parquet or an Excel workbook."
        )


def _is_utf8(data: Bytes) -> bool:
    offsets = pa.py_buffer(np.array([0, len(data)], dtype=np.int64))
    try:
        pa.LargeStringArray.from_buffers(1, offsets, pa.py_buffer(data)).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def _code_page(data: Bytes, name: str) -> tuple[str, str]:
    """The likeliest Windows code page, judged on the words that are not ASCII, and one such word."""
    from charset_normalizer import from_bytes

    found = islice(re.finditer(rb"[A-Za-z]{0,30}[\x80-\xff][A-Za-z\x80-\xff]{0,30}", data), 20_000)
    not_ascii = list(dict.fromkeys(bytes(match.group()) for match in found))
    words = [word for word in not_ascii if word.strip(_SIGNS)]
    if not words:
        return "cp1252", not_ascii[0].decode("cp1252", "replace")
    guesses = list(from_bytes(b" ".join(words), cp_isolation=_CODE_PAGES, threshold=1.0))
    if not guesses:
        raise InputError(
            f"{name} is neither UTF-8 nor a Windows code page. Use {option('encoding', 'NAME')}."
        )
    tidiest = min(guess.chaos for guess in guesses)
    close = {page for guess in guesses if guess.chaos <= tidiest for page in guess.could_be_from_charset}
    # These bytes are signs and fractions in cp1252 but letters in cp1250, so inside a word they decide.
    central = re.search(rb"[a-z][\xb3\xb9\xbf\x9c\x9f]|[\xb3\xb9\xbf\x9c\x9f][a-z]", b" ".join(words))
    page = "cp1250" if central else next((page for page in _CODE_PAGES if page in close), guesses[0].encoding)
    return page, max(words, key=len).decode(page, "replace")


def _first_lines(data: Bytes, start: int, name: str) -> list[str]:
    head = data[start : start + 2 * MAX_LINE_BYTES]
    wanted = MAX_TITLE_ROWS + _SAMPLE_ROWS
    lines = list(islice(io.StringIO(head.decode(errors="ignore"), newline=""), wanted))
    if not any(line.strip() for line in lines):
        raise InputError(f"{name} is empty. Give a file with a header row and data.")
    if max(map(len, lines)) > MAX_LINE_BYTES:
        raise _line_too_long(name)
    return lines


def _line_too_long(name: str) -> InputError:
    return InputError(
        f"{name} has a line longer than the limit of {MAX_LINE_BYTES:,} bytes. Look for a quote that is "
        "left open, or lost line ends."
    )


def _split(lines: Sequence[str], delimiter: str) -> tuple[list[list[str]], list[int]]:
    """The rows, and the number of lines read at the end of each."""
    reader = csv.reader(lines, delimiter=delimiter)
    rows = []
    ends = []
    try:
        for row in reader:
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error:  # an endless field: the full parse names it
        pass
    return rows or [[""]], ends or [1]


def _delimiter(lines: Sequence[str], name: str, options: ReadOptions) -> str:
    if options.delimiter:
        return "\t" if options.delimiter == "tab" else options.delimiter
    if options.names:
        width = len(options.names)
        return max(_DELIMITERS, key=lambda mark: sum(len(row) >= width for row in _split(lines, mark)[0]))
    declared = re.match(r'(?i)"?sep=([,;\t|])', lines[0])
    if declared:
        return declared.group(1)

    def merit(delimiter: str) -> tuple[int, int]:
        """The roles that the header then names, and the rows that are as wide as it."""
        rows, _ = _split(lines[: MAX_TITLE_ROWS + 1], delimiter)
        header = rows[header_row(rows, options.columns)]
        if len(header) <= 1:
            return 0, -1
        return len(roles_among(header, options.columns)), sum(len(row) == len(header) for row in rows)

    return max(_DELIMITERS, key=merit)


def _as_wide_as(header: list[str], sample: Sequence[Sequence[str]]) -> list[str]:
    """The header, with or without empty last cells, as the rows below it have them."""
    widths = {len(row) for row in sample if any(row)}
    if len(widths) == 1:
        (width,) = widths
        if not any(header[width:]) and not any(any(row[len(header) :]) for row in sample):
            return (header + [""] * width)[:width]
    return header


def _clean_types(
    names: Sequence[str], rows: Sequence[Sequence[str]], delimiter: str, options: ReadOptions
) -> tuple[dict[str, pa.DataType], bool]:
    """The money and date columns that Arrow can convert while it parses, and whether 1.5 was seen."""
    types = dict.fromkeys(names, pa.string())
    point = False
    comma = options.decimal == "," or proves_mark(",", [cell for row in rows for cell in row if "," in cell])
    for position, name in enumerate(names):
        roles = roles_named(name, options.columns)
        cells = [row[position] for row in rows if row[position]] if roles else []
        if cells and roles & set(MONEY_ROLES) and all(re.fullmatch(r"-?\d+(\.\d+)?", cell) for cell in cells):
            proven = proves_mark(".", cells)
            point |= proven
            if not comma and (proven or delimiter == ","):
                types[name] = pa.float64()
        elif cells and roles & set(DATE_ROLES) and all(re.fullmatch(r"\d{4}-\d\d-\d\d", c) for c in cells):
            types[name] = pa.date32()
    return types, point


def _doubtful_point(names: Sequence[str], rows: Sequence[Sequence[str]], options: ReadOptions) -> str | None:
    """A sum such as 1.234, if no other proves the point decimal. Money rarely has three decimals."""
    money = [at for at, column in enumerate(names) if roles_named(column, options.columns) & set(MONEY_ROLES)]
    pointed = [row[at] for row in rows for at in money if re.fullmatch(r"[^eE]*\.[^eE]*", row[at])]
    return pointed[0] if pointed and not proves_mark(".", pointed) else None


@dataclass
class _Reader:
    body: pa.Buffer
    name: str
    names: list[str]
    delimiter: str
    quoted: bool
    first_row: int
    skipped: list[int] = field(default_factory=list)
    ragged: list[str] = field(default_factory=list)

    def clean(self, types: Mapping[str, pa.DataType]) -> pa.Table | None:
        """The fast path: on all cores, with no Python per row. None where the file is not that clean."""
        try:
            return self._parse(types, handler=None)
        except pa.ArrowInvalid:
            return None

    def tolerant(self) -> pa.Table:
        """Everything as text, in order, so that each fault has its row."""
        try:
            table = self._parse(dict.fromkeys(self.names, pa.string()), handler=self._odd_row)
        except pa.ArrowInvalid as error:
            if not self.ragged:
                raise _line_too_long(self.name) from error
        if self.ragged:
            raise InputError(
                f"{self.name}: the header has {len(self.names)} fields, but {listed(self.ragged, EXAMPLES)}. "
                f"The file is cut short, a quote is left open, or a value holds {self.delimiter!r} without "
                "quotes. Mend those rows or export the file again."
            )
        return without_padding(table)

    def _parse(self, types: Mapping[str, pa.DataType], handler: object) -> pa.Table:
        if not self.body.size:
            return pa.schema(types.items()).empty_table()
        return arrow_csv.read_csv(
            pa.BufferReader(self.body),
            arrow_csv.ReadOptions(
                column_names=self.names, use_threads=not handler, block_size=MAX_LINE_BYTES
            ),
            arrow_csv.ParseOptions(
                delimiter=self.delimiter,
                newlines_in_values=self.quoted,
                ignore_empty_lines=False,  # they come as rows of nulls, which keeps the row numbers true
                invalid_row_handler=handler,
            ),
            arrow_csv.ConvertOptions(
                column_types=types, null_values=[""], strings_can_be_null=True, check_utf8=False
            ),
        )

    def _odd_row(self, row: arrow_csv.InvalidRow) -> str:
        if is_decoration(row.text, self.delimiter):
            self.skipped.append(row.number - 1)
        else:
            self.ragged.append(f"row {row.number - 1 + self.first_row} has {row.actual_columns}")
        return "skip" if len(self.ragged) < 1000 else "error"

    def check_last_quote(self) -> None:
        tail = self.body.slice(max(0, self.body.size - 4096)).to_pybytes().rstrip()
        last = tail.splitlines()[-1] if tail else b""
        if last.count(b'"') % 2 and re.search(rb'(^|[,;\t|])"[^"]+$', last):
            raise InputError(f"{self.name}: a quote in the last row is left open. Export the file again.")

    def check_quotes(self, table: pa.Table) -> None:
        """An open quote in the last column swallows the rows after it, yet leaves the field count right."""
        row_inside = rf"[\r\n]([^\r\n]*{re.escape(self.delimiter)}){{{min(len(self.names) - 1, 100)}}}"
        for name in self.names:
            swallowed = matches(table[name], row_inside) if is_text(table[name]) else np.zeros(0, bool)
            if swallowed.any():
                raise InputError(
                    f"{self.name}, column {name!r}, row {int(swallowed.argmax()) + self.first_row}: a quote "
                    "is left open and takes in the rows after it. Close or remove it."
                )
