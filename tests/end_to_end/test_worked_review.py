"""The manual's worked rate review runs as written, and prints what the page shows."""

import re
from pathlib import Path

import openpyxl

import bonusmalus
from tests.end_to_end.test_guide import DOCS, blocks_of


def test_the_worked_review_prints_what_is_shown_and_writes_its_files(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names, shown = {}, []
    for language, text in blocks_of("actuary.md"):
        if language == "python":
            exec(text, names)
            printed = " ".join(capsys.readouterr().out.split())
        else:
            shown += (lines := [" ".join(line.split()) for line in text.splitlines()])
            assert [line for line in lines if line not in printed] == [], printed
    assert len(shown) > 15
    assert {"Findings", "Premiums", "Sources"} <= set(openpyxl.load_workbook("filing.xlsx").sheetnames)
    assert bonusmalus.load("model.json") == names["proposed"]
    pictures = re.findall(r"\(images/(\w+\.png)\)", (DOCS / "actuary.md").read_text())
    assert sorted(pictures) == sorted(path.name for path in Path().glob("*.png"))

    def balanced(balance):
        rules = names["contract"]["rules"] | {"balance": balance}
        frame, terms = names["frame"], [names["ages"], names["held"]]
        model = bonusmalus.fit(
            frame, names["columns"], names["factors"], terms=terms, rules=rules, bounds=(0.5, 3.5)
        )
        review = bonusmalus.review(names["current"], model, frame, period=2025, reprice=True)
        return round(model.rules.balance, 3), round(review.change.total, 3)

    assert [balanced(True), balanced(1.039)] == [(1.059, 0.015), (1.039, 0)]
