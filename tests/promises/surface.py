"""The commands, settings and Python names that are offered. As a script, those of the release installed."""

import inspect
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pydantic

import core
from service.settings import Settings  # no public interface lists the settings


def commands(*words):
    """What `--help` says of a command and of those under it: each flag, argument, choice and default."""
    command = [Path(sys.executable).with_name("bonusmalus"), *words, "--help"]
    plain = {"PATH": os.environ["PATH"], "COLUMNS": "400", "TERM": "dumb", "PYTHONUTF8": "1"}
    text = subprocess.check_output(command, env=plain, encoding="utf-8")
    own = {"arguments": [], "flags": {}, "required": []}
    found = {" ".join(("bonusmalus", *words)): own}
    for title, panel in re.findall(r"╭─ (.+?) ─+╮\n(.*?)╰", text, re.DOTALL):
        for line in (line.strip("│ *") for line in panel.splitlines()):
            name = line.split()[0]
            if title == "Commands":
                found |= commands(*words, name)
                continue
            if title == "Arguments" and name.lower() not in text.partition("╭")[0].lower():
                name = line.split()[1]  # older typer puts the parameter's name before that of the usage line
            if "[required]" in line:
                own["required"].append(name)
            if title == "Arguments":
                own["arguments"].append(name)
                continue
            facts = {"default": default[1]} if (default := re.search(r"\[default: (.*?)\]", line)) else {}
            choices = re.search(r"[<\[]([\w-]+(?:\|[\w-]+)+)[>\]]", line)
            facts |= dict.fromkeys(choices[1].split("|") if choices else (), "choice")
            flags = re.match(r"(?:-[\w-]+[ ,]*)*", line)[0]
            own["flags"] |= dict.fromkeys(re.findall(r"[\w-]+", flags), facts)
    return found


def settings():
    return {"prefix": Settings.model_config["env_prefix"], "schema": Settings.model_json_schema()}


def signature(function):
    found, required = {}, []
    for at, parameter in enumerate(inspect.signature(function).parameters.values()):
        found[parameter.name] = {"kind": parameter.kind.name}
        if parameter.kind == parameter.POSITIONAL_OR_KEYWORD:
            found[parameter.name]["position"] = at
        if parameter.default is not parameter.empty:
            found[parameter.name]["default"] = repr(parameter.default)
        elif parameter.kind != parameter.VAR_KEYWORD:
            required.append(parameter.name)
    return {"parameters": found, "required": required}


def names(package):
    """A function's signature; a class's attributes, and which of the other names it derives from."""
    offered = {name: getattr(package, name) for name in package.__all__}
    classes = {name: each for name, each in offered.items() if inspect.isclass(each)}
    found = {name: signature(each) for name, each in offered.items() if name not in classes}
    for name, each in classes.items():
        attributes = {*dir(each), *getattr(each, "model_fields", ())} - set(dir(pydantic.BaseModel))
        found[name] = {attribute: "attribute" for attribute in sorted(attributes) if attribute[0] != "_"}
        found[name] |= {other: "base" for other, base in classes.items() if issubclass(each, base)}
    return found


if __name__ == "__main__":
    print(json.dumps({"commands": commands(), "settings": settings(), "names": names(core)}))
