"""What one column name may stand for: a known name, with perhaps a prefix, a suffix and a unit."""

import re
import unicodedata
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from gaiaphase.tables.formats.sheets import plain_text
from gaiaphase.tables.stars import READABLE
from gaiaphase.tables.units import UNIT, bare_unit

_GROUP = r"(?:[\[(<]|(?<![_^])\{)(?!gaia|e?dr\d)([^\[\](){}<>]*)[\])}>]"
_BRACKETS = re.compile(rf"(?i)(.+?)((?:[\s_]*{_GROUP})+)")
_UNIT = re.compile(rf"""(?i)(.+?)(?:[\s_]in)?[\s_/]*({UNIT}|(?<=_)a[sm]|['"′°]+)\.?""")
_FRAME = re.compile(r"(?i)icrs|fk[45]|[bj]?(?:1[89]\d\d|2000)(?:\.\d*)?|j20\d\d(?:\.\d*)?")
_POSITION = re.compile(r"(ra|dec)(_[a-z]|_sign)?|coordinates")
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
    known: dict[str, tuple[str, int]] = {}
    for line in (*(f"{name} {column.aliases}" for name, column in READABLE.items()), *extra):
        standard, *aliases = names = line.split()
        ranked = list(enumerate(aliases if standard in aliases else names))
        if line in extra and standard in READABLE:  # These come after the aliases that it has.
            ranked = list(enumerate(aliases, 20))
        # Reversed, so that the best rank of a spelling is the one that stays.
        known |= {squeezed(alias): (standard, rank) for rank, alias in reversed(ranked)}
    return known


@lru_cache(maxsize=2**13)
def spellings(name: str, extra: tuple[str, ...] = ()) -> tuple[Spelling, ...]:
    """The ways to read `name`. Each of `extra` is a further standard name and its aliases."""
    known, text = _vocabulary(extra), name[:200].strip()
    if re.fullmatch(r"(?i)dec?[-+_]", text):  # Only the punctuation tells this from DE.
        sign = Spelling(name, "dec_sign", "decsign", 0, PLAIN, "")
        return (sign, Spelling(name, "dec", "dec", 99, PLAIN, "")) if text[-1] == "_" else (sign,)
    stem, unit = split_unit(text)
    if squeezed(text) in known and squeezed(unit):  # What looks like a unit is part of the name.
        stem, unit = text, ""
    found = tuple(_readings(name, stem, unit, known)) or tuple(_readings(name, text, "", known))
    if _FRAME.search(text) and not any(_FRAME.search(each.core) for each in found):
        # A position in any frame has its usual name, but yields to one that needs no conversion.
        later = 100 if re.search(r"(?i)1[89]\d\d|fk4", text) else 50
        bare = (e for e in spellings(without_frame(text), extra) if _POSITION.fullmatch(e.standard))
        return tuple(each._replace(name=name, rank=each.rank + later) for each in bare) or found
    return found


def without_frame(text: str) -> str:
    """A name or a unit without words such as J2000, and without brackets that held only those."""
    return re.sub(r"[(\[][\s,;/]*[)\]]", "", _FRAME.sub("", text)).strip(" _,;/")


def unit_in(name: str) -> str:
    """The unit in ``pmra [mas/yr]``, ``RA_deg`` or ``RAdeg_1``, or else nothing."""
    plain = (each for each in spellings(name) if each.family == PLAIN)
    own = ("h" if each.core == "rah" else each.unit for each in plain)
    return next(own, split_unit(name)[1] or next((each.unit for each in spellings(name)), ""))


def split_unit(name: str) -> tuple[str, str]:
    """A name without the unit that it ends in, and that unit."""
    name = unicodedata.normalize("NFKC", plain_text(name) if "\\" in name else name).strip()
    if name.casefold() == "grad":
        return name, ""
    if not (parts := _BRACKETS.fullmatch(name)):
        return (parts[1], parts[2]) if (parts := _UNIT.fullmatch(name)) else (name, "")
    # Brackets may also hold the number of a column or the mark of a footnote.
    groups = (
        each for each in re.findall(_GROUP, parts[2]) if not re.fullmatch(r"\d\d?|[abc]", each)
    )
    unit = " ".join(groups)
    return (parts[1], unit) if bare_unit(without_frame(unit)) else split_unit(parts[1])


def _readings(
    name: str, stem: str, unit: str, known: dict[str, tuple[str, int]]
) -> Iterator[Spelling]:
    """Each run of words that is a known name and lies in no longer one."""
    words = _WORD.findall(unicodedata.normalize("NFKC", stem).casefold())
    reach = 0
    for start in range(len(words) * (len(words) <= _MOST_WORDS)):
        for end in range(len(words), max(start, reach), -1):
            core, own_unit = "".join(words[start:end]), unit
            if core not in known and not unit:
                core, own_unit = split_unit(core)
            if core in known:
                reach, sides = end, (words[:start], words[end:])
                family = Family(*(tuple(word for word in side if word != "/") for side in sides))
                if not any(map(_OTHER_QUANTITY.fullmatch, family.words)):
                    yield Spelling(name, known[core][0], core, known[core][1], family, own_unit)
                break
