"""What one column name may stand for: a known name, with perhaps a prefix, a suffix and a unit."""

import re
import unicodedata
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from gaiaphase.tables.stars import READABLE

_BRACKETS = re.compile(r"(.+?)[\s_]*[\[(](?!gaia|e?dr\d)([^\[\]()]*)[\])]", re.IGNORECASE)
_UNIT = re.compile(
    r"(.+?)[\s_/]*(deg(?:rees?)?|rad|(?:[mu]as|arcsec)(?:[_/]?(?:per_?)?yr)?)", re.IGNORECASE
)
_MARK = r"gaia|(?:(?<![a-z])g)?e?dr\d+"
_WORD = re.compile(rf"{_MARK}|/|\d+|(?:(?!{_MARK})[^\W\d_])+")
_MOST_WORDS = 16
# Beside a known name these make another quantity: ra_error, parallax_corr, pmra_gal, ra_dec_corr.
_OTHER_QUANTITY = re.compile(
    r"e|err|errors?|unc|sig|sigma|std|sd|i?var|over|corr?|corrected|cov|flag|mask|min|max|lo|hi|"
    r"low(er)?|high|upper|diff|delta|offset|obs|true|model|gsr|lsr|gal|galactic|ecl|"
    r"ra|dec?|pm|pmra|pmdec?|parallax|plx|mag|flux|phot|bp|rp|id"
)


class Family(NamedTuple):
    """The words round a known name. The columns that came from one table share them."""

    before: tuple[str, ...] = ()
    after: tuple[str, ...] = ()

    @property
    def words(self) -> tuple[str, ...]:
        """Those before and after."""
        return self.before + self.after


PLAIN = Family()


class Spelling(NamedTuple):
    """One way to read a column's name."""

    name: str
    standard: str
    core: str
    """The known name in it, in lower case and without punctuation."""
    rank: int
    """The place of that among the standard name and its aliases."""
    family: Family
    unit: str


def squeezed(name: str) -> str:
    """A name without case and punctuation."""
    # The slash stays: E(BP/RP) is the excess factor and E(BP-RP) is a reddening.
    return re.sub(r"[^\w/]|_", "", unicodedata.normalize("NFKC", name).casefold())


@lru_cache(maxsize=32)
def _vocabulary(extra: tuple[str, ...]) -> dict[str, tuple[str, int]]:
    # Reversed, so that the best rank of a spelling is the one that stays.
    known = {
        squeezed(alias): (standard, rank)
        for standard, column in READABLE.items()
        for rank, alias in reversed(list(enumerate([standard, *column.aliases.split()])))
    }
    return known | {squeezed(name): (name, 0) for name in extra}


@lru_cache(maxsize=2**13)
def spellings(name: str, extra: tuple[str, ...] = ()) -> tuple[Spelling, ...]:
    """The ways to read `name`. `extra` are standard names beyond those of a star table."""
    known, text = _vocabulary(extra), name[:200].strip()
    if re.fullmatch(r"(?i)dec?[-+_]", text):  # Only the punctuation tells this from DE.
        sign = Spelling(name, "dec_sign", "decsign", 0, PLAIN, "")
        return (sign, Spelling(name, "dec", "dec", 99, PLAIN, "")) if text[-1] == "_" else (sign,)
    parts = None if squeezed(text) in known else _split_unit(text)
    found = tuple(_readings(name, parts[1], parts[2], known)) if parts else ()
    return found or tuple(_readings(name, text, "", known))


def unit_in(name: str) -> str:
    """The unit in ``pmra [mas/yr]``, ``RA_deg`` or ``RAdeg_1``; else empty."""
    if found := spellings(name):
        return found[0].unit
    return parts[2] if (parts := _split_unit(name.strip())) else ""


def _split_unit(text: str) -> re.Match[str] | None:
    parts = _BRACKETS.fullmatch(text) or _UNIT.fullmatch(text)
    return None if text.casefold() == "grad" else parts


def _readings(
    name: str, stem: str, unit: str, known: dict[str, tuple[str, int]]
) -> Iterator[Spelling]:
    """Each run of words that is a known name and lies in no longer one."""
    words = _WORD.findall(unicodedata.normalize("NFKC", stem).casefold())
    reach = 0
    for start in range(len(words) * (len(words) <= _MOST_WORDS)):
        for end in range(len(words), max(start, reach), -1):
            core, own_unit = "".join(words[start:end]), unit
            if core not in known and not unit and (parts := _split_unit(core)):
                core, own_unit = parts[1], parts[2]
            if core in known:
                reach, sides = end, (words[:start], words[end:])
                family = Family(*(tuple(word for word in side if word != "/") for side in sides))
                if not any(map(_OTHER_QUANTITY.fullmatch, family.words)):
                    yield Spelling(name, known[core][0], core, known[core][1], family, own_unit)
                break
