"""Makes extreme requests for every operation of an OpenAPI document.

Each is an ordinary request with one value taken as far as its schema allows: a far date, the largest count,
or a list, an object or a text that fills the largest body.
"""

import datetime as dt
import json
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from benchmarks.extreme_books import ExtremeBook
from core.limits import MOST_CLAIMS_SENT

BYTES = 900_000  # a little under the largest JSON body
_FAR_DATES = "2399-01-01", "9000-01-01"  # just within the years of an open period, and the last that is taken
_LONGEST = {"history": 500, "periods": 500, "claims": MOST_CLAIMS_SENT}  # which no schema states
_WIDE = {f"k{number}": 1 for number in range(BYTES // 12)}
_RATED = {"policy_id", "policy_ids", "history"}
Json = Any


@dataclass(frozen=True)
class Extreme:
    operation: str
    about: str  # the policy, and the value that is extreme
    method: str
    path: str
    query: dict[str, Json] = field(default_factory=dict)
    content: bytes | None = None
    media_type: str = "application/json"
    if_match: bool = False  # with which a write works out the policy's ETag first
    rates: bool = False  # so that its cost depends on the book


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
        "decide_quote": [{"decision": "override", "level": "0.80", "reason": "A good customer"}],
        "read_coefficients": [{"policy_ids": ["small"]}],
        "renew": [{"from": "2025-01-01", "to": "2025-12-31", "record": True}],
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
            elif name == "erase_quotes":  # without which the deletion is refused
                yield f"{name}=true", "true"
            elif own.get("type") == "array":
                yield from self._of_list(name, own, usual)
            elif "properties" in own and isinstance(usual, dict):
                yield f"{name} with unknown fields", usual | _WIDE
                for key, part in own["properties"].items():
                    for about, value in self._extremes(key, part, usual.get(key)):
                        yield about, usual | {key: value}
            elif own.get("additionalProperties"):
                yield f"{name} wide", _WIDE

    def _of_list(self, name: str, schema: Json, usual: Json) -> Iterator[tuple[str, Json]]:
        item = usual[0] if usual else {}
        most = BYTES // len(json.dumps(_nth(item, 99_999)) + " ")
        for length in {min(schema.get("maxItems", _LONGEST.get(name, most)), most), most}:
            yield f"{length} {name}", [_nth(item, number) for number in range(length)]
        if usual:
            yield f"{name} of wrong items", [{}] * (BYTES // 3)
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

    def _operations(self) -> Iterator[tuple[str, str, Json]]:
        """The path, the method and the description of each operation that takes no file."""
        for template, operations in self._document["paths"].items():
            for method, operation in operations.items():
                if "application/json" in operation.get("requestBody", {}).get(
                    "content", ["application/json"]
                ):
                    yield template, method, operation

    def _usual(self, book: ExtremeBook, operation: Json) -> list[Json]:
        content = operation.get("requestBody", {}).get("content")
        example = content and content["application/json"].get("example", {})
        return ordinary_bodies(book).get(operation["operationId"], [example])

    def fields(self, book: ExtremeBook, names: Collection[str]) -> Iterator[tuple[str, dict[str, Json]]]:
        """The ordinary fields of some operations, and then with each extreme date and number, for a form."""
        own = [operation for *_, operation in self._operations() if operation["operationId"] in names]
        bodies = [self._usual(book, operation)[0] for operation in own]
        usual = {name: x for body in bodies for name, x in (body or {}).items() if isinstance(x, str | int)}
        found = {"": usual}
        for operation, body in zip(own, bodies, strict=True):
            for about, query, sent in self._variants(operation, body):
                name = about.partition("=")[0]
                if "=" in about and name in (given := query or sent):
                    found[about] = usual | {name: given[name]}
        yield from found.items()

    def requests(self, book: ExtremeBook) -> Iterator[Extreme]:
        """The requests of every operation that takes no file, for each policy that it can name."""
        for template, method, operation in self._operations():
            for usual in self._usual(book, operation):
                rates = is_rating(template) or not _RATED.isdisjoint(usual if isinstance(usual, dict) else ())
                for about, query, body in self._variants(operation, usual):
                    text = json.dumps(body, separators=(",", ":"))
                    named = "{policy_id}" in template or "{quote_id}" in template or '"P1"' in text
                    for policy in policies_for(book, about) if named else [""]:
                        own = text.replace('"P1"', f'"{policy}"').replace('"C', f'"{policy}C')
                        yield Extreme(
                            operation["operationId"],
                            f"{policy} {about}".strip(),
                            method,
                            filled(template, book, policy),
                            query,
                            None if body is None else own.encode(),
                            if_match=policy == "claims"
                            and '"If-Match"' in json.dumps(operation.get("parameters")),
                            rates=rates and not about.endswith(("unknown fields", "wrong items", "wide")),
                        )


def is_rating(template: str) -> bool:
    return any(part in template for part in ("/policy", "{policy_id}", "{quote_id}", "{group}", "/renewals"))


def policies_for(book: ExtremeBook, about: str) -> Sequence[str]:
    """All policies for an ordinary request, and those with most terms for a far date or a large number."""
    if "=" in about:
        return [policy for policy in book.policies if policy in ("open", "long")]
    return ["small"] if about else book.policies  # a body's shape costs the same with any policy


def filled(template: str, book: ExtremeBook, policy: str) -> str:
    """A path for a book and a policy. It may still lack the id of a job, a quote or an upload."""
    named = {"group": "fleet", "version": "1", "scale": "french", "period": "2024-01-01"}
    named |= {"portfolio": book.path.rpartition("/")[2], "name": "console.css"}
    named |= {"policy_id": policy, "claim_id": f"{policy}0", "quote_id": f"{{quote_of_{policy}}}"}
    return re.sub(r"\{(\w+)\}", lambda found: named.get(found[1], found[0]), template)
