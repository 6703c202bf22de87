"""What is asked of `core.fit` and `core.renew`. As a script, it asks the `core` that is installed."""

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


def ask(definition, options, history_file, claims_file, document=None):
    """The renewal is that of `document`, if given, and else of the model just fitted."""
    history, claims = pl.read_csv(history_file), pl.read_csv(claims_file) if claims_file else None
    fitted = core.fit(history, claims=claims, **definition, **options).model_dump(mode="json")
    model = core.Model.model_validate(document or fitted)
    when = {"window": ("2023-10-01", "2024-03-31"), "as_of": options["as_of"]} if "as_of" in options else {}
    return {"fit": fitted, "renew": digest(core.renew(model, history, claims=claims, **when))}


if __name__ == "__main__":
    print(json.dumps([ask(*arguments) for arguments in json.load(sys.stdin)]))
