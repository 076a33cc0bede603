"""Which columns of a table are Gaia's: the one rule that ranks those that fit a standard name.

A family is the columns that share a prefix and a suffix. The one that holds Gaia's proper motions
leads, and the others fill in what it lacks. docs/reference/columns.md states the rule.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from enum import IntEnum

from gaiaphase.releases import DEFAULT_RELEASE, RELEASES
from gaiaphase.tables.columns.spellings import PLAIN, Family, Spelling, spellings
from gaiaphase.tables.stars import G_BAND, PHOTOMETRY

_MERGE_SUFFIX = re.compile(r"[1-9xy]|left|right")
_GAIA_WORD = re.compile(rf"gaia|g?e?dr\d|source|lite|main|{_MERGE_SUFFIX.pattern}")
_MOTION = {"pmra", "pmdec"}
_ASTROMETRY = {*_MOTION, "parallax"}
_ONLY_GAIA = {*PHOTOMETRY, "ruwe", "astrometric_excess_noise", "phot_bp_rp_excess_factor"}
_MEASURE = re.compile(
    r"(?:tentative_)?(parallax|pmra|pmdec)_(?:error|over_error|ivar|pmdec_corr|bias)"
)
_MINOR_PARTS = {"ra_m", "dec_m", "dec_sign"}
_STATING_RELEASE = ("designation", "ref_epoch")


class Standing(IntEnum):
    """How sure it is that a column is Gaia's own, the surest first."""

    PARTNER = -1
    """The Dec that goes with an RA which the user chose, or the reverse."""
    LEADING = 0
    GAIA = 1
    PLAIN = 2
    OTHER_TABLE = 3
    MERGED = 4


def release_in(family: Family) -> str | None:
    """The release that a family's words name."""
    named = (word.removeprefix("g") for word in family.words)
    return next((word for word in named if re.fullmatch(r"e?dr\d", word)), None)


def says_gaia(family: Family) -> bool:
    """Whether its words name Gaia or a release, and nothing else."""
    named = "gaia" in family.words or release_in(family) in RELEASES
    return named and all(map(_GAIA_WORD.fullmatch, family.words))


def _is_merged(family: Family) -> bool:
    return not family.before and bool(_MERGE_SUFFIX.fullmatch(" ".join(family.after)))


def _is_old(family: Family) -> bool:
    named = release_in(family) or DEFAULT_RELEASE
    return named not in RELEASES or RELEASES[named].epoch < RELEASES[DEFAULT_RELEASE].epoch


def any_survey(found: Spelling) -> bool:
    """Whether it is a name for G that other surveys give to their own g band."""
    return found.core in ("g", "gmag") and "Gmag" not in found.name


def _pattern(name: str) -> str:
    """What the names of an RA and of its Dec have in common."""
    return re.sub(r"(?i)(?<![a-z])(ra|dec?)", lambda word: str(word[0][0].isupper()), name, count=1)


def _only_gaia(found: Spelling) -> bool:
    return found.standard in _ONLY_GAIA and not any_survey(found)


class Families:
    """The columns of one table, by what they may stand for.

    The families of the columns that the user `mapped` win a tie. `extra` is as in `spellings`.
    """

    def __init__(
        self, names: Sequence[str], mapped: Mapping[str, str], extra: tuple[str, ...] = ()
    ) -> None:
        self._names, self._mapped = dict.fromkeys(names), mapped
        found = [each for name in self._names for each in spellings(name, extra)]
        if any(each.core == "gbp" for each in found):  # Beside G_BP, G_RP is no colour.
            found = [
                each._replace(standard="phot_rp_mean_mag", rank=9) if each.core == "grp" else each
                for each in found
            ]
        present = {each.standard for each in found}
        # Without a column of minutes, RAh or "Dec (d)" holds the whole angle.
        for part, whole in () if present & _MINOR_PARTS else (("ra_h", "ra"), ("dec_d", "dec")):
            found = [
                e._replace(standard=whole, rank=98) if e.standard == part else e for e in found
            ]
        self._by_standard: dict[str, list[Spelling]] = defaultdict(list)
        self._members: dict[Family, list[Spelling]] = defaultdict(list)
        for each in found:
            self._members[each.family].append(each)
            if each.name not in mapped.values():
                self._by_standard[each.standard].append(each)
        self._chosen = {each.family for each in found if mapped.get(each.standard) == each.name}
        moving = [family for family in list(self._members) if self._may_lead(family)]
        best = max(map(self._evidence, moving), default=None)
        self._leading = [family for family in moving if self._evidence(family) == best] or [PLAIN]

    def fitting(self, standard: str) -> list[str]:
        """Every name that holds this one, whether or not it may serve."""
        return list(dict.fromkeys(each.name for each in self._by_standard[standard]))

    def ranked(self, standard: str, worst: Standing = Standing.MERGED) -> list[list[Spelling]]:
        """The columns that may serve, the surest first, in groups that are equally sure."""
        groups = defaultdict(list)
        for each in self._by_standard[standard]:
            if (standing := self.standing(each)) is not None and standing <= worst:
                # VizieR starts the columns that it computes with an underscore.
                order = each.family not in self._chosen, *self._rank(each), bool(each.unit)
                groups[standing, *order, each.name[0] == "_"].append(each)
        return [groups[key] for key in sorted(groups)]

    def standing(self, found: Spelling) -> Standing | None:
        """None if the column may not serve."""
        family = found.family
        if self._is_foreign(found):
            return None
        partner = self._mapped.get({"ra": "dec", "dec": "ra"}.get(found.standard, ""))
        if partner and _pattern(partner) == _pattern(found.name):
            return Standing.PARTNER
        if family in self._leading and (family != PLAIN or _only_gaia(found)):
            return Standing.LEADING
        if family == PLAIN:
            return Standing.GAIA if _only_gaia(found) or "gaia" in found.core else Standing.PLAIN
        if says_gaia(family):
            return self._standing_of_release(found) if release_in(family) else Standing.GAIA
        if not family.after and re.match(r"(?i)[\w.]+\.|(gaia_?)?e?dr\d_", found.name.strip()):
            return Standing.OTHER_TABLE
        return Standing.MERGED if _is_merged(family) or self._is_part_of_gaia(found) else None

    def _is_part_of_gaia(self, found: Spelling) -> bool:
        """Whether words of unknown meaning name a table, as ``_dered`` does not."""
        if found.standard in ("ra", "dec"):
            return "gaia" in found.family.words and self._holds(found.family, ("ra", "dec"))
        held = {each.standard for each in self._members[found.family] if _only_gaia(each)}
        return _only_gaia(found) and bool(held & {*PHOTOMETRY}) and bool(held - {*PHOTOMETRY})

    def _holds(self, family: Family, standards: Collection[str]) -> bool:
        return set(standards) <= {each.standard for each in self._members[family]}

    def _shows_gaia(self, family: Family) -> bool:
        return any(_only_gaia(each) or each.core == "sourceid" for each in self._members[family])

    def _may_lead(self, family: Family) -> bool:
        usual = family == PLAIN or says_gaia(family) or _is_merged(family)
        return self._holds(family, _MOTION if usual else _ASTROMETRY)

    def _evidence(self, family: Family) -> tuple[bool, ...]:
        """Higher for a family whose motions are more surely the ones meant."""
        # Plain Gaia columns beside those of a named release: that one is there for comparison.
        compared = bool(release_in(family)) and self._holds(PLAIN, _ASTROMETRY)
        compared &= self._shows_gaia(PLAIN) or _is_old(family)
        return (
            says_gaia(family) and not compared,
            self._holds(family, _ASTROMETRY),
            self._shows_gaia(family) and not compared,
            family == PLAIN,
            family in self._chosen,
        )

    def _standing_of_release(self, found: Spelling) -> Standing | None:
        """For a column that names a release and is not of the leading family."""
        family, leading = found.family, {release_in(each) for each in self._leading}
        if release_in(family) in leading:
            return Standing.GAIA
        if found.standard in _STATING_RELEASE:
            return None
        if leading != {None} or _is_old(family) or self._holds(family, _ASTROMETRY):
            return Standing.OTHER_TABLE
        if found.standard == "source_id":
            return Standing.OTHER_TABLE
        # Second motions with no second parallax: the plain ones may be Gaia's or a survey's.
        return Standing.PLAIN if self._holds(family, _MOTION) else Standing.GAIA

    def _is_foreign(self, found: Spelling) -> bool:
        """Whether a column describes another survey's measurements."""
        if any_survey(found):
            return not says_gaia(found.family) and self._is_another_g(found)
        measure = _MEASURE.fullmatch(found.standard)
        if found.family in self._leading or not (measure or found.standard in _STATING_RELEASE):
            return False
        # An error belongs to the value of its own family, if that has one.
        quantity = measure[1] if measure else "pmra"
        if quantity in self._mapped or not self._holds(found.family, [quantity]):
            return False
        served = {each.family for name in (quantity, "parallax") for each in self._best(name)}
        return found.family not in served

    def _best(self, standard: str) -> list[Spelling]:
        return next(iter(self.ranked(standard)), [])

    def _is_another_g(self, found: Spelling) -> bool:
        if found.family not in self._leading or any(map(_only_gaia, self._by_standard[G_BAND])):
            return True
        if letter := re.search(r"(?i)(?<![a-z])g(?=mag|[\W_]|$)", found.name):
            head, tail = found.name[: letter.start()], found.name[letter.end() :]
            if any(
                head + band + tail in self._names for band in {"g": "uriz", "G": "RIZ"}[letter[0]]
            ):
                return True
        coloured = any(
            _only_gaia(each) for each in self._members[found.family] if "bp" in each.core
        )
        return found.core == "g" and not coloured

    def _rank(self, found: Spelling) -> tuple[int, int]:
        """Its place among the aliases. Beside VizieR's Plx and pmDE, VizieR's positions lead."""
        if any_survey(found):
            return 1 + ("G" not in found.name), found.rank
        if found.core in ("l", "b"):  # B may be a magnitude.
            return 0, -(found.core in found.name)
        if {"plx", "pmde"} <= {each.core for each in self._members[found.family]}:
            if found.core in ("raicrs", "deicrs"):
                return 0, -2
            if re.search("RAdeg|DEdeg", found.name):
                return 0, -1
        return 0, found.rank
