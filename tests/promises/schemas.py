"""What a client may rely on in an OpenAPI document, found by structure. Names of schemas play no part."""

import json


class Promises:
    """`facts` must stay true. `needs` has the sets of inputs that suffice at each place of a request."""

    def __init__(self, document):
        self._document, self.facts, self.needs = document, set(), {}

    def _alternatives(self, schema, within):
        """The plain schemas that a schema allows, each with the references that led to it."""
        if reference := schema.get("$ref"):
            target = self._document
            for step in reference.split("/")[1:]:
                target = target[step]
            return [] if reference in within else self._alternatives(target, (*within, reference))
        parts = schema.get("anyOf") or schema.get("oneOf") or schema.get("allOf")
        if not parts:
            return [(schema, within)]
        return [each for part in parts for each in self._alternatives(part, within)]

    def add(self, place, schema, *, sent, within=()):
        """`sent` is true of what the client sends, and false of what it receives."""
        if sent and schema.get("default") is not None:
            self.facts.add((place, f"default {json.dumps(schema['default'])}"))
        for plain, trail in self._alternatives(schema, within):
            self._add_plain(place, plain, sent, trail)
            # So that one member of a union cannot stand in for another that has lost a field.
            if "const" in (kind := plain.get("properties", {}).get("kind", {})):
                self._add_plain(f"{place}({kind['const']})", plain, sent, trail)

    def _add_plain(self, place, schema, sent, within):
        types = schema.get("type", [])
        types = {types} if isinstance(types, str) else set(types)
        self.facts |= {(place, f"type {name}") for name in types if sent or name != "null"}
        values = [schema["const"]] if "const" in schema else schema.get("enum", [])
        self.facts |= {(place, f"value {json.dumps(value)}") for value in values}
        required = frozenset(schema.get("required", ()))
        if sent and "properties" in schema:
            self.needs.setdefault(place, set()).add(required)
        if not sent:
            self.facts |= {(f"{place}.{name}", "always given") for name in required}
        parts = {f".{name}": part for name, part in schema.get("properties", {}).items()}
        parts |= {f"[{at}]": part for at, part in enumerate(schema.get("prefixItems", ()))}
        parts |= {"[]": schema.get("items"), ".*": schema.get("additionalProperties")}
        for step, part in parts.items():
            if isinstance(part, dict) and (part or step not in ("[]", ".*")):
                self.facts.add((place + step, "field"))
                self.add(place + step, part, sent=sent, within=within)
        # A list of one type keeps the promise of a pair of that type.
        if isinstance(schema.get("items"), dict) and schema.get("maxItems") == schema.get("minItems") == 2:
            for at in range(2):
                self.facts.add((f"{place}[{at}]", "field"))
                self.add(f"{place}[{at}]", schema["items"], sent=sent, within=within)

    def add_operation(self, route, operation):
        self.facts |= {(route, "route"), (route, f"operation id {operation.get('operationId')}")}
        parameters = {f"{each['in']} {each['name']}": each for each in operation.get("parameters", ())}
        for name, parameter in parameters.items():
            self.facts.add((f"{route} {name}", "parameter"))
            self.add(f"{route} {name}", parameter["schema"], sent=True)
        inputs = parameters | {"body": operation.get("requestBody", {})}
        self.needs[route] = {frozenset(name for name, each in inputs.items() if each.get("required"))}
        for name, message in ({"body": inputs["body"]} | operation["responses"]).items():
            if message:
                self.facts.add((f"{route} {name}", "message"))
            self.facts |= {(f"{route} {name}", f"header {header}") for header in message.get("headers", ())}
            for media, content in message.get("content", {}).items():
                self.facts.add((f"{route} {name}", f"media type {media}"))
                self.add(f"{route} {name} {media} ", content.get("schema", {}), sent=name == "body")


def of_api(document):
    promises = Promises(document)
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            promises.add_operation(f"{method.upper()} {path}", operation)
    return promises


def of_input(schema):
    promises = Promises(schema)
    promises.add("", schema, sent=True)
    return promises


def broken(then, now):
    """A sentence for each promise of `then` that `now` does not keep."""
    faults = [f"{place}: lost {fact}" for place, fact in then.facts - now.facts]
    for place in then.needs.keys() & now.needs.keys():
        for enough in then.needs[place]:
            if more := min((needed - enough for needed in now.needs[place]), key=len):
                faults.append(f"{place}: now requires {', '.join(sorted(more))}")
    return sorted(faults)
