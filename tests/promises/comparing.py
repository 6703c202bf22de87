"""When an answer of today counts as the one that was recorded."""

import hashlib
import math

import numpy as np
from scipy import special

EXACT = 1e-12
# A fit stops at a tolerance, so where the last bits of the arithmetic differ, its results differ by more.
FIT_ELSEWHERE = 1e-6

# These differ from run to run or may be reworded, so they need only be there.
_PASSING = {"id", "job_id", "quote_id", "created_at", "updated_at", "version", "model_version", "software"}
_PASSING |= {"activated_at", "message", "detail", "explanation", "reason"}
MISSING = "is missing"
# A later release may say more in these.
_NOTICES = {"warnings", "findings"}


def arithmetic():
    """A fingerprint of how this processor and these libraries round."""
    x = np.arange(1, 4001).reshape(400, 10) % 97 / 31
    square = x.T @ x + np.eye(10)
    parts = np.exp(x), np.log1p(x), x**0.3, special.gammaln(x), x @ square, np.linalg.inv(square), x.sum()
    return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()[:16]


def differences(now, then, tolerance=EXACT, place="", passing=_PASSING):
    """Each place where `now` lacks what `then` has, with the fault. What `now` adds is no fault."""
    name = place.rpartition("/")[2]
    is_code = name == "reason" and " " not in str(then)  # such as `after_cutoff`, where others are sentences
    if name in passing and not is_code and type(now) is type(then) and isinstance(then, str | int):
        return
    if isinstance(then, dict) and isinstance(now, dict):
        for key in then:
            if key in now:
                yield from differences(now[key], then[key], tolerance, f"{place}/{key}", passing)
            else:
                yield f"{place}/{key}", MISSING
    elif isinstance(then, list) and isinstance(now, list):
        if name in _NOTICES and all(isinstance(each, dict) for each in now + then):
            now = [each for each in now if each["code"] in {old["code"] for old in then}]
        if name == "trials":  # `auto` may try more, but must find the same of what it tried before
            now = [each for each in now if each["change"] in {old["change"] for old in then}]
        if name == "columns":  # a table may gain some
            now = [each for each in now if each in then]
        if len(now) != len(then):
            codes = [old["code"] for old in then if name in _NOTICES and isinstance(old, dict)]
            yield (
                place,
                f"has {len(now)} of {len(then)} entries" + (f" ({', '.join(codes)})" if codes else ""),
            )
        else:
            for at, (new, old) in enumerate(zip(now, then, strict=True)):
                yield from differences(new, old, tolerance, f"{place}/{at}", passing)
    elif isinstance(then, float) and type(now) in (int, float):
        if not math.isclose(now, then, rel_tol=tolerance, abs_tol=tolerance):
            yield place, f"is {now:.13g}, was {then:.13g}"
    elif type(now) is not type(then) or now != then:
        yield place, f"is {now!r:.50}, was {then!r:.50}"
