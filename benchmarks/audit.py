"""The audit's share of reading a clean 5-million-row ledger."""

import copy
import tempfile
from dataclasses import replace
from pathlib import Path

from common import announce, in_turn

import survlgd
from survlgd.numerics.blocks import LocalBlocks
from survlgd.portfolio.audit.end_of_data import EndOfData
from survlgd.portfolio.audit.findings import findings_of, with_leaks_marked
from survlgd.portfolio.portfolio import sealed
from survlgd.report.table_files import save_csv


def audit(book):
    book = copy.copy(book)
    book.tables = replace(book.tables)  # without the excerpts that reading left
    vars(book).pop("_excerpt", None)
    EndOfData.of(LocalBlocks([book.tables]))
    findings_of(with_leaks_marked(book))


announce()
source = survlgd.simulate(650_000)
with tempfile.TemporaryDirectory() as folder:
    paths = Path(folder, "accounts.csv"), Path(folder, "payments.csv")
    for path, table in zip(
        paths, (source.accounts[["account_id", "default_date", "ead"]], source.payments), strict=True
    ):
        save_csv(table, path)
    book = sealed(survlgd.read_portfolio(*paths))
    whole, own = in_turn(lambda: survlgd.read_portfolio(*paths), lambda: audit(book))
print(
    f"{len(source.payments):,} rows: reading {whole:.2f} s, of which the audit {own:.2f} s; "
    f"it adds {own / (whole - own):.0%}"
)
