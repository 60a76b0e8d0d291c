"""The public hash of text. A saved model depends on it, so it can never change."""

import hashlib
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lipext._trusted.frames import values

#: A hash is below this. Numbers of buckets are powers of two, and no larger.
HASHES = 2**16
#: The patterns of text. A *fingerprint* is the pattern times `HASHES`, plus the hash.
WORD, NUMBER, DATE = range(3)
#: The fingerprint of a blank, and the largest.
BLANK = 3 * HASHES

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_WEEKDAYS = "mon|tue|wed|thu|fri|sat|sun"
_MONTH = rf"({_MONTHS})[a-z]*\.?"
_CLOCK = r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?( ?(z|utc|gmt|[+-]\d\d(:?\d\d)?))?"
_DAY = (
    r"\d{4}([-/.] ?)\d\d?([-/.] ?)\d\d?\.?|\d\d?([-/.] ?)\d\d?([-/.] ?)(\d\d){1,2}"
    rf"|(\d\d?(st|nd|rd|th|\.)?[-/ ]?)?{_MONTH}[-/ ]?(\d\d?(st|nd|rd|th)?,? )?(\d\d){{1,2}}"
    r"|\d{4}[-/]\d\d|\d{4}年\d\d?月\d\d?日"
)
_DATE = re.compile(rf"(({_WEEKDAYS})[a-z]*,? )?({_DAY})(,?[ t]{_CLOCK})?|{_CLOCK}")
_SIGNS = r"[-+−–$€£¥₹%()' ]{0,4}"
_NUMBER = re.compile(rf"{_SIGNS}[.,]?\d+([.,'’_ ]\d+)*\.?(e[-+]?\d+)?{_SIGNS}")
#: Longer text is no number or date, and is not searched.
_LONGEST = 64
#: Nor is text that begins with other letters.
_BEGINNINGS = frozenset(f"{_MONTHS}|{_WEEKDAYS}".split("|"))


def fingerprint(text: str) -> int:
    """Return the fingerprint of a result of `as_text`."""
    if not text:
        return BLANK
    digest = hashlib.sha256(text.encode("utf-8", "surrogatepass")).digest()
    pattern = WORD
    if len(text) <= _LONGEST and (not text[0].isalpha() or text[:3] in _BEGINNINGS):
        pattern = DATE if _DATE.fullmatch(text) else NUMBER if _NUMBER.fullmatch(text) else WORD
    return pattern * HASHES + int.from_bytes(digest[:2])


def bucket_of(fingerprints: Any, buckets: int) -> NDArray[Any]:
    """Return each hash modulo `buckets`. Blanks have a bucket of their own, after the others."""
    return np.where(fingerprints == BLANK, buckets, fingerprints & (buckets - 1))


def level_of(fingerprints: NDArray[Any], buckets: int, kept: Any) -> NDArray[np.int32]:
    """Return 1, 2, ... for the `kept` buckets in their order, and 0 for the pooled rest."""
    levels = np.zeros(buckets + 1, dtype=np.int32)
    levels[list(kept)] = np.arange(1, len(kept) + 1)
    return levels[bucket_of(fingerprints, buckets)]


def names_by_bucket(names: Iterable[Any], buckets: int, old_spelling: bool) -> dict[int, str]:
    """Return what to call each bucket that a name falls in. Names that share one are joined."""
    given = (name for name in names if not values.is_missing(name))
    spellings = {values.as_text(name, old_spelling): name for name in given}
    found: dict[int, list[str]] = {}
    for text, name in spellings.items():
        if text:
            found.setdefault(int(bucket_of(fingerprint(text), buckets)), []).append(str(name))
    return {bucket: " | ".join(shared) for bucket, shared in found.items()}
