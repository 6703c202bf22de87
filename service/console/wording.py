"""This module puts the service's messages, which are written for the API, into the words of the forms."""

import re
from decimal import Decimal

from markupsafe import Markup, escape

from core.risk.catalogue import ESTIMATORS
from core.variance.catalogue import LINKS

# The label of the control that sets each option of the API.
LABELS = {
    "activate": "Once it is trained",
    "after_gap": "It resumes after a gap",
    "allow_stale": "Honour it though it is stale",
    "as_of": "Observed up to",
    "auto": "Choose the options for me",
    "balance": "Balance",
    "base_levels": "Base level",
    "base_premium": "Base premium",
    "by": "Totals by",
    "cap": "Cap on an amount",
    "claim_types": "Claim types",
    "costs": "Costs",
    "cutoff_months": "Cut-off, in months",
    "cuts": "Bands begin at",
    "date_format": "Date format",
    "decay": "Decay",
    "decimal": "Decimal mark",
    "deductible": "Deductible",
    "delimiter": "Separator",
    "development": "Development, in %",
    "encoding": "Encoding",
    "end_inclusive": "The end date is",
    "entry": "Enter the scale",
    "erase_quotes": "Erase its recorded quotes too",
    "estimator": "Estimator",
    "exclude": "Left out",
    "except": "But for the policies",
    "exclude_types": "Types left out",
    "expires_after_months": "Longest break, in months",
    "exposure_unit": "Exposure is in",
    "fewest_levels": "Fewest levels",
    "fewest_steps": "Fewest steps a claim",
    "forgive_after_years": "Forgive after, in years",
    "given_scale": "Fit the tariff with the scale",
    "groups": "Groups",
    "header_row": "Header row",
    "highest": "Highest coefficient",
    "hold": "Hold at",
    "largest_fall": "Largest fall, in %",
    "largest_rise": "Largest rise, in %",
    "late_claims": "Late claims",
    "limit": "Limit",
    "logarithms": "Enter skewed numbers by their logarithm",
    "lookback_years": "Look-back, in years",
    "losses": "Losses",
    "lowest": "Lowest coefficient",
    "minimum_cost": "Least cost",
    "minimum_fault": "Least fault share",
    "model_version": "Model",
    "monotone": "Relativities must",
    "most_levels": "Most levels",
    "most_steps": "Most steps a claim",
    "observed_until": "Claims known up to",
    "on_duplicate": "A row given twice",
    "on_error": "A row with an error",
    "on_missing": "An empty number",
    "per_accident": "One claim an accident",
    "place": "Place in the order",
    "portfolio": "Portfolio name",
    "reason": "Reason",
    "rebalance": "Match the total of claims",
    "reprice": "Reprice the base premiums",
    "selected_trend": "Selected trend, in % a year",
    "sheet": "Sheet or data frame",
    "target": "What to rate",
    "terms": "How each factor enters the tariff",
    "time_zone": "Time zone",
    "trend": "Trend",
    "variance": "Variance link",
}
# What a message sets between backticks that is no one control: a choice in one, or several together.
_PHRASES = {
    "mode=merge": "“Merge with them”",
    "mode=append": "“Add to them”",
    "mode=replace": "“Replace them all”",
    "mode=restate": "“Restate each policy from its first date”",
    "on_error=skip": "“A row with an error: Is skipped”",
    "on_missing=keep": "“An empty number: Is kept as a gap”",
    "on_duplicate=first": "“A row given twice: Keep the first”",
    "on_duplicate=sum": "“A row given twice: Add them up”",
    "end_inclusive=false": "“The end date is: Not covered”",
    "replace=true": "“Replace the term’s bill”",
    '"target": "amount"': "“What to rate: The amount that they cost”",
    '"form": "bands"': "“Bands”",
    '"form": "fractional"': "“A curve (fractional)”",
    '"shrink": true': "“Small levels pulled towards 1”",
    '"balance": true': "“Balance”",
    "shrink": "“Small levels pulled towards 1”",
    "dmy": "“Day first”",
    "mdy": "“Month first”",
    "ymd": "“Year first”",
    "bounds": "the lowest and highest coefficient",
    "change_limits": "the largest fall and rise",
    "counted": "“Which periods and claims count”",
    "claim_columns": "the roles of a file of claims",
    "from": "“From”",
    "to": "“To”",
    "sigma2": "σ̂²",
    "until": "the last period used",
}
# The choices of a control, by the word that stands before one in a message.
_CHOICES = {
    word: {f"'{name}'": f"“{kind.label}”" for name, kind in kinds.items()}
    for word, kinds in (("estimator ", ESTIMATORS), ("variance ", LINKS))
}
# Users' own values are between quotes, and stay as they are.
_VALUE = re.compile(r"""((?<!\w)'[^']*'(?!\w)|(?<![\w`])(?<!: )"[^"]*"(?![\w`:]))""")
_NAME = re.compile(r"`([^`]+)`")
_EXPONENT = re.compile(r"(?<![\w.])\d(?:\.\d+)?e[+-]\d\d\b")
_NOUNS = "accidents|claims|days|levels|months|periods|rows|terms|years"
_COUNTED = re.compile(r"(?<![\w.,])(?P<count>\d[\d,.]*)(?P<noun>(?: [a-z]+){1,3}?)\(s\)(?P<verb> [a-z]+\b)?")
_ONE = re.compile(
    rf"(?<![\w.,])(?<!\d to )(?P<count>1)(?P<noun> (?:policies|{_NOUNS}))\b(?P<verb> [a-z]+\b)?"
)
_SINGULAR = {" are": " is", " were": " was", " have": " has", " match": " matches", " policies": " policy"}
_SINGULAR |= {f" {verb}": f" {verb}s" for verb in ("fall", "keep", "end", "hold", "repeat", "share", "start")}


def _agreed(found: re.Match[str]) -> str:
    count, noun, verb = found["count"], found["noun"], found["verb"] or ""
    if count != "1":
        return f"{count}{noun}s{verb}"
    return f"1{_SINGULAR.get(noun, noun.removesuffix('s'))}{_SINGULAR.get(verb, verb)}"


def _written_out(found: re.Match[str]) -> str:
    value = Decimal(found[0])
    return f"{value:,f}" if Decimal("1e-6") <= value < Decimal("1e15") else found[0]


def _label(name: str) -> str:
    if name in _PHRASES:
        return _PHRASES[name]
    if label := LABELS.get(name.removesuffix("=true").rpartition(".")[2]):
        return f"“{label}”"
    return name.replace("_", " ") if name.isidentifier() else f"“{name}”"


def _named(found: re.Match[str]) -> str:
    words, before = _label(found[1]), found.string[: found.start()]
    opens_sentence = not before or before.endswith(". ")
    return words[0].upper() + words[1:] if opens_sentence and len(words) > 2 else words


def _as_ticks(message: str) -> str:
    """Turns the remedy `send "replace": true` into one that names a tick box."""
    message = re.sub(r'(?<= )"(\w+)": true(?!`)', r"`\1=true`", message)
    message = message.replace("send `override`", "choose “Override”")
    return re.sub(r"\bsend (?=`\w+=true`)", "tick ", message)


def readable(text: str) -> str:
    """Writes out exponents and settles plurals: "1 row(s) have 3e+06" becomes "1 row has 3,000,000"."""
    text = _COUNTED.sub(_agreed, _ONE.sub(_agreed, _EXPONENT.sub(_written_out, text)))
    text = re.sub(r"((?<![\w.,])1 [a-z ]+ and do)(?= not)", r"\1es", text)
    text = re.sub(r"((?<![\w.,])1 pair of [a-z]+ share)\b", r"\1s", text)
    return re.sub(r"(?<=[a-z])\(s\)", "s", text)


def worded(message: str) -> str:
    """A message with each option under its control's label: "Set `decay`" becomes "Set “Decay”"."""
    parts = _VALUE.split(_as_ticks(message))
    for at in range(0, len(parts), 2):
        parts[at] = readable(_NAME.sub(_named, parts[at]))
        for word, labels in _CHOICES.items():
            if parts[at].endswith(word) and at + 1 < len(parts):
                parts[at + 1] = labels.get(parts[at + 1], parts[at + 1])
    return "".join(parts)


def prose(message: str) -> Markup:
    """A message of the service, as a page shows it."""
    return escape(worded(message))


def controls_of(message: str) -> list[str]:
    """The names of the controls that a message is about, in the order in which it names them."""
    names = [name.partition("=")[0].rpartition(".")[2] for name in _NAME.findall(_as_ticks(message))]
    return [
        {"bounds": "lowest", "change_limits": "largest_fall", "except": "excepted"}.get(name, name)
        for name in names
    ]


def counted(count: float, noun: str, plural: str | None = None) -> str:
    """Writes "1 policy" or "2,000 policies"."""
    return f"{count:,.0f} {noun if count == 1 else plural or noun + 's'}"
