"""Has LibreOffice save a simulated fleet on the 1904 date system, with merged cells and formulas.

Run it in this folder, with `soffice` on the path.
"""

import datetime as dt
import subprocess
import tempfile
from pathlib import Path

import openpyxl
from openpyxl.utils.datetime import CALENDAR_MAC_1904

book = openpyxl.Workbook()
book.epoch = CALENDAR_MAC_1904
sheet = book.active
sheet.append(["id", "start", "end", "glass", "crash", "claims", "fleet", "paid"])
for row, (policy, glass, crash) in enumerate([("A", 1, 1), ("B", 0, 0), ("C", 0, 1)], 2):
    # The start is shown as a date. The end, 14 January 2025, is a bare day number.
    sheet.append([policy, dt.date(2024, 1, 15), 44209, glass, crash, f"=D{row}+E{row}"])
sheet["G2"], sheet["G4"], sheet["H2"], sheet["H4"] = "F1", "F2", 900, 250
sheet.merge_cells("G2:G3")
sheet.merge_cells("H2:H3")
with tempfile.TemporaryDirectory() as folder:
    book.save(source := Path(folder) / "fleet.xlsx")
    for kind in ("xlsx", "xls", "ods"):
        subprocess.run(["soffice", "--headless", "--convert-to", kind, source], check=True)
