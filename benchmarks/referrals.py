"""Prints how much of each real book's renewal is referred: `python -m benchmarks.referrals`."""

import datetime as dt

import polars as pl

import core
from benchmarks.every_book import BOOKS


def main() -> None:
    print("| Book | Policies | Referred | For |\n| --- | --- | --- | --- |")
    for name, read in BOOKS.items():
        table, definition = read()
        roles = definition.columns.model_dump(exclude_none=True)
        model = core.fit(table, roles, definition.factors, exposure_kind=definition.exposure_kind)
        if definition.dated:  # the last year stored, as it looked the day before
            year = table.select(pl.col(roles["start"]).dt.year().max()).item()
            window = dt.date(year, 1, 1), dt.date(year, 12, 31)
            renewal = core.renew(model, table, window=window, as_of=dt.date(year - 1, 12, 31))
        else:
            renewal = core.renew(model, table)
        referred = renewal.filter("refer")["warnings"]
        codes = sorted({each.partition(":")[0] for said in referred for each in said.split(" | ")})
        share = len(referred) / len(renewal)
        print(f"| `{name}` | {len(renewal):,} | {share:.2%} | {', '.join(f'`{code}`' for code in codes)} |")


if __name__ == "__main__":
    main()
