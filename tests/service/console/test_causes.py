"""The console's words for referrals, and the manual's list, against the referrals that the source makes."""

import ast
import importlib
import re
from pathlib import Path

from service.console import causes

ROOT = Path(__file__).parents[3]


def referrals_in(path):
    """Gives the code of each `referral(...)` and `Notice(severity=...)`, and whether it always refers."""
    module, source = ".".join(path.relative_to(ROOT).with_suffix("").parts), path.read_text()
    if module == "core.errors" or not re.search(r"referral\(|severity=", source):
        return
    for call in ast.walk(ast.parse(source)):
        if not isinstance(call, ast.Call):
            continue
        given = {each.arg: each.value for each in call.keywords}
        if ast.unparse(call.func).rpartition(".")[2] == "referral":
            code, severity = given.get("code") or call.args[0], "'refer'"
        elif "severity" in given:
            code, severity = given["code"], ast.unparse(given["severity"])
        else:
            continue
        if isinstance(code, ast.Name):
            code = ast.Constant(getattr(importlib.import_module(module), code.id))
        assert isinstance(code, ast.Constant), f"{path}:{call.lineno}: give a referral a constant code"
        if severity != "'note'":
            yield code.value, severity == "'refer'"


def test_each_referral_has_its_words_and_its_line_in_the_manual():
    paths = [path for package in ("core", "service", "bonusmalus") for path in (ROOT / package).rglob("*.py")]
    made = {each for path in paths for each in referrals_in(path)}
    sometimes = {code for code, always in made if not always}
    codes = {code for code, _ in made}
    assert (set(causes._REFERRALS), set(causes._SOMETIMES)) == (codes - sometimes, sometimes)
    manual = (ROOT / "docs/referrals.md").read_text().partition("## Referrals")[2]
    assert set(re.findall(r"^- `(\w+)`:", manual, re.MULTILINE)) == codes
