"""Applying a model: one explained quote, or a table of them, through the same formulas."""

from core.rating.groups import Evidence
from core.rating.renewal import one_step_ahead, renew, renewal_summary, renewal_totals
from core.rating.single import others_summed, quote, quote_group, quoted_group

__all__ = [
    "Evidence",
    "one_step_ahead",
    "others_summed",
    "quote",
    "quote_group",
    "quoted_group",
    "renew",
    "renewal_summary",
    "renewal_totals",
]
