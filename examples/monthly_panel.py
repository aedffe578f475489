"""Ingest a monthly panel: a row for each account, a column for each month. The data is simulated."""

import tempfile
from pathlib import Path

import survlgd

PANEL = """\
Loan ID;Default Date;Exposure at Default;M1;M2;M3
0001;15.01.2024;1.000,00;300,00;0,00;100,00
0002;03.02.2024;500,00;200,00;350,00;
0003;20.03.2024;800,00;80,00;;
"""

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "simulated_panel.csv")
    path.write_text(PANEL)
    book = survlgd.read_portfolio(path)

print(book, end="\n\n")
print(book.log[["rule", "accounts", "amount"]].to_string(index=False), end="\n\n")
print(book.records().to_string(index=False), end="\n\n")
print(book.recovery_curve().round(4).to_string())
