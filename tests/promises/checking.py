"""Holds today's answers to a release's, and says in short where they differ."""

import re
from collections import defaultdict
from functools import cache

import pytest

from tests.promises.comparing import EXACT, FIT_ELSEWHERE, MISSING, arithmetic, differences
from tests.promises.corrections import CORRECTIONS
from tests.promises.recordings import recorded

_VALUES_SHOWN = 4


@cache
def _tolerance_of_fits(release):
    return EXACT if arithmetic() == recorded(release, "platform")["arithmetic"] else FIT_ELSEWHERE


def unexcused(release, answer, now, then, corrections=CORRECTIONS):
    """Each field of one answer that differs and that no correction lists, with its fault.

    A correction that names the answer and excuses nothing in it is a fault too.
    """
    tolerance = _tolerance_of_fits(release) if answer.partition("/")[2].startswith("fit") else EXACT
    own = [each for each in corrections if each.names(release, answer)]
    found = [(place.removeprefix("/"), fault) for place, fault in differences(now, then, tolerance)]
    for field, fault in found:
        if fault == MISSING or not any(each.covers(field) for each in own):
            yield field, fault
    for each in own:
        if not any(each.covers(field) for field, _ in found):
            yield "", f"needs no correction for {each.reason!r}"


def summary(answer, faults):
    """One line for an answer. The entries of a list count as one field, and a few fields show a value."""
    fields = defaultdict(list)
    for field, fault in faults:
        fields[re.sub(r"(?<![^/])\d+(?![^/])", "#", field) or "(all)"].append(fault)
    parts = [
        field
        + (f" ({len(found)} times)" if len(found) > 1 else "")
        + (f" {found[0]}" if at < _VALUES_SHOWN or found[0] == MISSING else "")
        for at, (field, found) in enumerate(fields.items())
    ]
    return f"{answer}: {'; '.join(parts)}"


def assert_as_recorded(release, file, answers):
    """Fails with a line for each of `answers` that is not the one recorded in `file`."""
    then, lines = recorded(release, file), []
    assert answers
    for name, now in answers.items():
        if faults := list(unexcused(release, f"{file}/{name}", now, then[name])):
            lines.append(summary(f"{file}/{name}", faults))
    if lines:
        pytest.fail("\n".join([f"These answers differ from release {release}'s:", *lines]), pytrace=False)
