"""What is asked of the library. As a script, it asks the `core` that is installed."""

import json
import sys

import polars as pl

import core


def digest(table):
    """A table in short: some of its rows, and sums that every row enters."""
    table = table.sort("policy_id").drop("quote_id", "model_version", strict=False)
    return {
        "height": table.height,
        "types": {name: str(kind) for name, kind in table.schema.items()},
        "nulls": table.null_count().row(0, named=True),
        "sums": table.select(pl.selectors.numeric().sum()).row(0, named=True),
        "rows": json.loads(table.gather_every(1 + table.height // 12).write_json()),
    }


def rows_by_policy(table, name, policies):
    """An answer for each of `policies`, called "NAME of POLICY": its row in the table, or None."""
    rows = {row["policy_id"]: row for row in json.loads(table.drop("quote_id", strict=False).write_json())}
    return {f"{name} of {policy}": rows.get(policy) for policy in policies}


def _read(files):
    return (file and pl.read_csv(file) for file in files)


def ask(definition, options, files, when, lives=None, document=None):
    """Fits on `files`, a history and its claims. Renews them, and the files of `lives` row by row.

    The renewals are those of `document`, if given, and else of the model just fitted.
    """
    history, claims = _read(files)
    fitted = core.fit(history, claims=claims, **definition, **options).model_dump(mode="json")
    model = core.Model.model_validate(document or fitted)
    answers = {"fit": fitted, "renew": digest(core.renew(model, history, claims=claims, **when))}
    if options.get("losses"):
        losses = core.loss_distribution(model, history, "P3", claims=claims, limit=5000, as_of=when["as_of"])
        answers["loss distribution"] = losses.model_dump(mode="json")
    if lives:
        history, claims = _read(lives)
        table = core.renew(model, history, claims=claims, **when)
        answers |= rows_by_policy(table, "library row", history["policy"].unique(maintain_order=True))
    return answers


if __name__ == "__main__":
    print(json.dumps([ask(**arguments) for arguments in json.load(sys.stdin)]))
