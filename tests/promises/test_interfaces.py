"""Every route, field, command, flag, setting and Python name of each release is still there."""

import copy
import json

import pytest

import bonusmalus
import core
from tests.promises import schemas, surface
from tests.promises.comparing import differences
from tests.promises.recordings import folder_of, recorded
from tests.promises.releases import RELEASES
from tests.service.harness import ok

each_release = pytest.mark.parametrize("release", RELEASES)
QUOTES = "/v1/portfolios/{portfolio}/quotes"


def released(release=1):
    return json.loads((folder_of(release) / "openapi.json").read_text("utf-8"))


def lost_from(document, release=1):
    return schemas.broken(schemas.of_api(released(release)), schemas.of_api(document))


@each_release
def test_the_api_keeps_all_that_it_declared(api, release):
    faults = lost_from(ok(api.get("/openapi.json")), release)
    assert not faults, "\n".join(faults[:60])


def _schema(document, name):
    return document["components"]["schemas"][name]


def _parameter(document, name):
    return next(each for each in document["paths"][QUOTES]["get"]["parameters"] if each["name"] == name)


BREAKS = {
    "lost route": lambda d: d["paths"][QUOTES].pop("post"),
    "query limit: lost parameter": lambda d: _parameter(d, "limit").update(name="size"),
    "now requires query cursor": lambda d: _parameter(d, "cursor").update(required=True),
    "201: lost message": lambda d: d["paths"][QUOTES]["post"]["responses"].pop("201"),
    ".options.terms[].cuts: lost field": lambda d: _schema(d, "TermOption")["properties"].pop("cuts"),
    ".history[]: now requires claims": lambda d: _schema(d, "PastPeriod")["required"].append("claims"),
    'lost value "write"': lambda d: _schema(d, "KeyRequest")["properties"]["role"]["enum"].remove("write"),
    "(table).minimum_exposure: lost field": lambda d: _schema(d, "TableScale")["properties"].pop(
        "minimum_exposure"
    ),
    ".warnings[].code: lost field": lambda d: _schema(d, "Notice")["properties"].pop("code"),
    ".warnings[].code: lost always given": lambda d: _schema(d, "Notice")["required"].remove("code"),
    ".code: lost type string": lambda d: _schema(d, "Notice")["properties"]["code"].update(type="integer"),
}


@pytest.mark.parametrize("fault", BREAKS)
def test_a_break_is_found_however_deep(fault):
    BREAKS[fault](document := released())
    assert any(found.endswith(fault) for found in lost_from(document))


def test_additions_and_new_names_for_schemas_break_nothing():
    document = json.loads(json.dumps(released()).replace('Notice"', 'Remark"'))
    _schema(document, "Remark")["properties"]["level"] = {"type": "string"}
    _schema(document, "PastPeriod")["required"].clear()
    _schema(document, "KeyRequest")["properties"]["role"]["enum"].append("audit")
    assert lost_from(document) == []


@pytest.fixture(scope="module")
def commands():
    return surface.commands()


@each_release
def test_the_command_keeps_its_commands_flags_and_defaults(commands, release):
    then, now = recorded(release, "surface")["commands"], copy.deepcopy(commands)
    for name, command in then.items():  # a flag that is no longer required breaks no program
        now[name]["required"] = list(dict.fromkeys([*command["required"], *now[name]["required"]]))
    assert list(differences(now, then)) == []
    del now["bonusmalus serve"]["flags"]["--no-worker"]
    now["bonusmalus keys list"]["required"].append("--role")
    assert len(list(differences(now, then))) == 2


@each_release
def test_the_settings_keep_their_names_values_and_defaults(release):
    then, now = recorded(release, "surface")["settings"], surface.settings()
    assert now["prefix"] == then["prefix"]
    assert schemas.broken(schemas.of_input(then["schema"]), schemas.of_input(now["schema"])) == []
    del now["schema"]["properties"]["shard_rows"]
    assert ".shard_rows: lost field" in schemas.broken(*(schemas.of_input(s["schema"]) for s in (then, now)))


@each_release
@pytest.mark.parametrize("package", [core, bonusmalus], ids=lambda package: package.__name__)
def test_the_library_keeps_its_names_and_signatures(package, release):
    then, now = recorded(release, "surface")["names"], surface.names(package)
    for name in (name for name in then if "required" in then[name]):  # as with flags
        now[name]["required"] = list(dict.fromkeys([*then[name]["required"], *now[name]["required"]]))
    assert list(differences(now, then)) == []


def test_a_moved_or_newly_required_argument_is_found():
    then = surface.signature(lambda model, period=None, *, as_of=None: ...)
    for changed, is_broken in [
        (lambda model, period=None, rules=None, *, top=1, as_of=None: ..., False),
        (lambda model, rules=None, period=None, *, as_of=None: ..., True),
        (lambda model, period=None, *, rules, as_of=None: ..., True),
        (lambda model, period=1, *, as_of=None: ..., True),
    ]:
        assert any(differences(surface.signature(changed), then)) == is_broken
