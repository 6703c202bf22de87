"""Makes extreme requests for every page and form of the console.

A page gets the extreme values of the operations that it stands for, and then fields that fill a form.
"""

from collections.abc import Iterator
from functools import cache
from urllib.parse import urlencode

from benchmarks.extreme_books import ExtremeBook
from benchmarks.extreme_files import PORTFOLIO
from benchmarks.extreme_requests import BYTES, Extreme, Generator, filled, is_rating, policies_for
from service.console.site import routes

_FORM = "application/x-www-form-urlencoded"
_ADDRESS_BYTES = 50_000  # a little under the longest address that the server takes
# The controls that a form may repeat, and the starts of those that it has one of for each factor or column.
_REPEATED = {"scale": "french", "model": "1", "by": "group", "interaction": "a", "portfolio": "p"}
_FAMILIES = {"role:": "numeric", "term:": "linear", "factor:": "1"}
_LISTS = "excepted", "cuts:a", "reason"

_SLOW = "long", "most"  # a page rates many times over, so it takes these policies only if all are asked for


@cache
def _full_forms(size: int) -> dict[str, str]:
    """Encoded fields of about this many bytes in all."""
    repeated = urlencode(_REPEATED) + "&"
    numbered = (f"{name}{n}={value}&" for name, value in _FAMILIES.items() for n in range(size // 60))
    return {
        "repeated fields": repeated * (size // len(repeated)),
        "numbered fields": "".join(numbered),
        "long fields": "".join(f"{name}={','.join(map(str, range(size // 20)))}&" for name in _LISTS),
    }


def form_requests(generator: Generator, book: ExtremeBook) -> Iterator[Extreme]:
    """The requests of each page, for each policy that it can name. The upload of a file is not among them."""
    for page in routes:
        (method,) = page.methods
        if page.path.startswith("/v1") or page.path == "/console/uploads":
            continue
        rates = is_rating(page.path) or page.path.endswith(("/quotes", "/desk", "/policies"))
        named = "/policy" in page.path or "/quotes" in page.path
        operations = (page.needs and page.needs.operations) or ()
        forms = [(about, urlencode(own) + "&", rates) for about, own in generator.fields(book, operations)]
        full = _full_forms(BYTES)
        if method == "GET":
            full = {"a long address": "".join(_full_forms(_ADDRESS_BYTES // len(full)).values())}
        elif page.needs is None:  # all forms are parsed alike, and anyone may send these
            full = full | {"empty fields": "a=&" * (BYTES // 3)}
        forms += [(about, forms[0][1] + more, False) for about, more in full.items()]
        for about, fields, depends in forms:
            policies = [x for x in policies_for(book, about) if book.is_whole or x not in _SLOW]
            for policy in policies if named else [""]:
                text = fields + f"id={policy}&policy_id={policy}" * named
                text += f"portfolio={PORTFOLIO}" * ("{upload_id}" in page.path)
                path, content = filled(page.path, book, policy), None
                if method == "POST":
                    content = text.encode()
                else:
                    path += f"?{text}"
                name, what = f"console_{page.name}", f"{policy} {about}".strip()
                yield Extreme(name, what, method.lower(), path, {}, content, _FORM, depends)
