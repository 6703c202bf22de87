"""Makes extreme requests for every operation of an OpenAPI document.

Each is an ordinary request with one value taken as far as its schema allows: a far date, the largest count,
or a list, an object or a text that fills the largest body.
"""

import datetime as dt
import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from benchmarks.extreme_books import POLICIES, ExtremeBook
from core.limits import MOST_CLAIMS_SENT

_BYTES = 900_000  # a little under the largest JSON body
_FAR_DATES = "2399-01-01", "9000-01-01"  # just within the years of an open period, and the last that is taken
_LONGEST = {"history": 500, "periods": 500, "claims": MOST_CLAIMS_SENT}  # which no schema states
_WIDE = {f"k{number}": 1 for number in range(_BYTES // 12)}
Json = Any


@dataclass(frozen=True)
class Extreme:
    operation: str
    about: str  # the policy, and the value that is extreme
    method: str
    path: str
    query: dict[str, Json]
    body: Json


def ordinary_bodies(book: ExtremeBook) -> dict[str, list[Json]]:
    """Requests that suit the book, for the operations whose example does not."""
    period = {"end": "2024-12-31", "claims": book.counts(0)}
    periods = [{"period": "2024-01-01", **period}]
    claim = {"date": "2024-03-18", "type": book.types[0] if book.types else "collision"}
    return {
        "record_quote": [{"policy_id": "P1"}, {"history": periods, "claims": [claim]}],
        "store_policy": [{"periods": periods, "claims": [{"claim_id": "C", **claim}]}],
        "store_period": [period],
        "patch_period": [{"claims": book.counts(1)}],
        "store_claim": [claim],
        "change_policy": [{"from": "2024-09-01", "group": "other"}],
        "place_newcomer": [{"history": periods}],
        "correct_terms": [{"from": "1900-01-01", "reason": "A claim was cleared", "stated": True}],
        "accept_quote": [{"allow_stale": True, "after_gap": True}],
    }


def _nth(item: Json, number: int) -> Json:
    """Another item like this one: a period a year earlier, or a claim with another id."""
    if not isinstance(item, dict):
        return item
    if "end" in item:  # years first, and once those run out, days
        start = dt.date(2024 - number, 1, 1) if number < 200 else dt.date(1824, 1, 1) - dt.timedelta(number)
        end = start.replace(month=12, day=31) if number < 200 else start
        return item | {"period": str(start), "end": str(end)}
    return item | {name: f"{item[name]}{number}" for name in ("claim_id", "name", "level") if name in item}


class Generator:
    def __init__(self, document: Json) -> None:
        self._document = document

    def _choices(self, schema: Json) -> Iterator[Json]:
        if "$ref" in schema:
            yield from self._choices(self._document["components"]["schemas"][schema["$ref"].split("/")[-1]])
        elif options := schema.get("anyOf") or schema.get("oneOf"):
            for option in options:
                yield from self._choices(option)
        else:
            yield schema

    def _extremes(self, name: str, schema: Json, usual: Json) -> Iterator[tuple[str, Json]]:
        """Each extreme of a value, or of one part of it, with what it is."""
        for own in self._choices(schema):
            if own.get("format") == "date":
                yield from ((f"{name}={day}", day) for day in _FAR_DATES)
            elif own.get("type") == "integer" and "version" not in name and name != "wait":
                yield f"{name}={(most := int(own.get('maximum', 999_999_999)))}", most
            elif own.get("type") == "array":
                yield from self._of_list(name, own, usual)
            elif "properties" in own and isinstance(usual, dict):
                yield f"{name} with unknown fields", usual | _WIDE
                for field, part in own["properties"].items():
                    for about, value in self._extremes(field, part, usual.get(field)):
                        yield about, usual | {field: value}
            elif own.get("additionalProperties"):
                yield f"{name} wide", _WIDE

    def _of_list(self, name: str, schema: Json, usual: Json) -> Iterator[tuple[str, Json]]:
        item = usual[0] if usual else {}
        most = _BYTES // len(json.dumps(_nth(item, 99_999)) + " ")
        for length in {min(schema.get("maxItems", _LONGEST.get(name, most)), most), most}:
            yield f"{length} {name}", [_nth(item, number) for number in range(length)]
        if usual:
            yield f"{name} of wrong items", [{}] * (_BYTES // 3)
            yield from ((about, [x]) for about, x in self._extremes(name, schema.get("items", {}), item))

    def _variants(self, operation: Json, usual: Json) -> Iterator[tuple[str, dict[str, Json], Json]]:
        yield "", {}, usual
        for parameter in operation.get("parameters", ()):
            if parameter["in"] == "query" and "array" not in json.dumps(parameter["schema"]):
                for about, value in self._extremes(parameter["name"], parameter["schema"], None):
                    yield about, {parameter["name"]: value}, usual
        if usual is not None:
            schema = operation["requestBody"]["content"]["application/json"]["schema"]
            yield from ((about, {}, body) for about, body in self._extremes("body", schema, usual))

    def requests(self, book: ExtremeBook) -> Iterator[Extreme]:
        """Every operation's requests, for each of the book's policies that it can name.

        Paths still have `{quote_id}` and `{job_id}`. Files are left to the benchmarks of imports.
        """
        own = ordinary_bodies(book)
        for template, operations in self._document["paths"].items():
            for method, operation in operations.items():
                name, content = operation["operationId"], operation.get("requestBody", {}).get("content")
                if content and "application/json" not in content:
                    continue
                example = content and content["application/json"].get("example", {})
                for usual in own.get(name, [example]):
                    for about, query, body in self._variants(operation, usual):
                        for policy, path, sent in _for_each_policy(book, template, body, about):
                            yield Extreme(name, f"{policy} {about}".strip(), method, path, query, sent)


def _for_each_policy(
    book: ExtremeBook, template: str, body: Json, about: str
) -> Iterator[tuple[str, str, Json]]:
    path, text = template.replace("/v1/portfolios/{portfolio}", book.path), json.dumps(body)
    named = {"group": "fleet", "version": "1", "scale": "french", "period": "2024-01-01", "claim_id": "new"}
    for name, value in named.items():
        path = path.replace(f"{{{name}}}", value)
    if "{policy_id}" not in path and "{quote_id}" not in path and '"P1"' not in text:
        yield "", path, body
        return
    far = ("open", "long") if "=" in about else ("small",)  # a body's shape costs the same with any policy
    for policy in far if about else POLICIES:
        own = path.replace("{policy_id}", policy).replace("{quote_id}", f"{{quote_of_{policy}}}")
        yield policy, own, json.loads(text.replace('"P1"', f'"{policy}"').replace('"C', f'"{policy}'))
