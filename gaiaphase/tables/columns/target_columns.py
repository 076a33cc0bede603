"""Which columns of a list of targets give its names, positions and priors, and their errors."""

import re
from collections.abc import Sequence
from itertools import product

from gaiaphase.errors import InputError, warn
from gaiaphase.tables.columns import Wanted
from gaiaphase.tables.columns.choice import EXTRA, RIVAL, rivals
from gaiaphase.tables.columns.spellings import PLAIN, spellings, split_unit, squeezed, unit_in
from gaiaphase.tables.columns.values import Given
from gaiaphase.tables.units import ANGLE, UNIT, is_length, unit_scale


def _joined(firsts: str, seconds: str) -> str:
    return " ".join(map("_".join, product(firsts.split(), seconds.split())))


def _centre(names: str) -> str:
    """The names of a coordinate with a word that does not change its meaning."""
    before = "target object obj centre center cen mean coord s"
    after = "0 c centre center cen target object obj fit mean decimal dd sex str"
    return f"{_joined(names, after)} {_joined(before, names)}"


_OBJECTS = "target object obj targ galaxy gal dwarf satellite cluster candidate"
MAJOR_AXIS = "a_h a_half r_h_major r_half_major r_h_maj"
_NEED_A_UNIT = {
    "r_half": "r_1/2 r½ a_1/2 r_e r_eff r_50 hlr r_hl r_p r_plummer effective_radius",
    "distance": "d_sun d_odot r_sun r_odot d_helio d_hel r_helio d",
    "distance_modulus": "mu μ mod",
    "position_angle": "theta θ",
}
"""These names have other meanings or units too, so they serve only with a stated unit that fits."""
ALIASES = {
    "name": f"target object {_joined(f'{_OBJECTS} source system simbad field', 'name')} main_id "
    f"identifier {_OBJECTS} dwarf_galaxy dsph system designation id key {_joined(_OBJECTS, 'id')} "
    "names source typed_ident label field",
    "ra": f"alpha α {_centre('ra alpha')} ra_d",
    "dec": f"delta δ {_centre('dec delta')}",
    "equinox": "frame radesys coosys coordsys coord_system coord_frame ref_frame coord_equinox "
    "equ eqx epoch",
    "distance": f"dist heliocentric_distance distance_distance {_NEED_A_UNIT['distance']}",
    "distance_modulus": "dist_mod dmod modulus (m-M)_0 (m-M)_o m-M dm "
    + _NEED_A_UNIT["distance_modulus"],
    "ellipticity": "ellip ell epsilon eps ε 1-b/a e=1-b/a",
    "axis_ratio": "b/a a/b",
    "position_angle": f"pa pos_ang pos_angle {_NEED_A_UNIT['position_angle']}",
    "r_half": f"{MAJOR_AXIS} r_half r_h half_light_radius {_NEED_A_UNIT['r_half']}",
}
ANY_FRAME = {"l": "lon long longitude", "b": "lat latitude"}
"""These serve only if the list says that they are Galactic."""
_OTHER_MEANING = {
    "distance": r"galactocentric|projected|(from|to) (the )?((galactic )?cent|M ?31|LMC|host)",
    "r_half": "diameter",
    "ellipticity": r"^axi\w+ ratio|eccentricity",
}
"""A column that is described in these words is not the prior that its name suggests."""
UNITS = {"ra": "deg", "dec": "deg", "distance": "kpc", "distance_modulus": "mag"}
UNITS |= {"ellipticity": "", "axis_ratio": "", "position_angle": "deg", "r_half": "arcmin"}
_COMPANIONS = {
    "error": r"(e|err|error|sig|sigma|σ|unc){0}"
    r"|{0}(minus|plus)?(e[mp]?|err(or)?|unc\w*|sig(ma)?|std)(lo\w*|hi\w*|up\w*|[mplu12]|minus|plus)?",
    "unit": r"{0}units?|(units?|x){0}",
    "limit": r"l{0}|{0}(lim|limit|flag)",
}
"""The names of the columns that say more about the one named {0}, in lower case."""


class _TargetColumns(Wanted):
    """Matches also the columns that hold a value's errors, its unit, or the sign of a limit."""

    def match(self, names: Sequence[str], origin: str) -> dict[str, str]:
        matched = super().match(names, origin)
        if "name" not in matched and list(names[:1]) == [""]:  # The index of a pandas frame.
            matched["name"] = ""
        # Beside a better name, a column "system" may hold the frame.
        matched |= {
            f"equinox{RIVAL}": n for n in rivals(matched, "name")[1:] if stem(n) == "system"
        }
        for standard, role in product(UNITS, _COMPANIONS):
            for name in rivals(matched, standard) or [standard]:
                matched |= {EXTRA + n: n for n in companions(standard, name, role, names)}
        return matched


WANTED = _TargetColumns(
    ("ra", "dec"),
    (*ALIASES, "p_field"),
    exact=False,
    aliases=ALIASES | ANY_FRAME | {"dec_sign": "sign"},
)


def stem(name: str) -> str:
    """A name without its unit, case and punctuation."""
    return squeezed(split_unit(name)[0])


def companions(standard: str, name: str, role: str, names: Sequence[str]) -> list[str]:
    """The columns that have this role for the value in the column `name`."""
    # An error may go by another alias than its value, unless a column has that alias too.
    stems = {squeezed(each) for each in (standard, *ALIASES[standard].split()) if len(each) > 1}
    stems |= {"size", "radius"} if (standard, role) == ("r_half", "unit") else set()
    stems -= set(map(stem, names))
    stems |= {stem(name), squeezed(name), squeezed(name.rpartition(".")[0] or name)}
    # The errors of RAs or RAJ2000 may be in seconds of time, and may lack the factor cos(Dec).
    stems = {standard} if standard in ("ra", "dec") else stems
    pattern = _COMPANIONS[role].format(f"(?:{'|'.join(stems)})")
    found = [other for other in names if re.fullmatch(pattern, stem(other))]
    # A column that is named only "err" or "unit" belongs to the one before it.
    bare = (each for each in dict.fromkeys(names[1:]) if stem(each) in (role, role[:3]))
    found += [each for each in bare if names[names.index(each) - 1] == name]
    return [n for n in found if all(s.family != PLAIN for s in spellings(n, WANTED.vocabulary))]


def may_serve(column: Given, standard: str) -> bool:
    """Whether a column's unit and description leave it the meaning that its name suggests."""
    about = column.said[1].lower()
    if re.search(f"(?i){_OTHER_MEANING.get(standard, '$.')}", about) and "helio" not in about:
        return False
    if standard == "distance" and re.fullmatch(rf"(?i)\W*({ANGLE})\W*|['′\"]+", column.unit):
        return False  # SIMBAD's distance from the centre of a query, or a diameter.
    if stem(column.name) not in map(squeezed, _NEED_A_UNIT.get(standard, "").split()):
        return True
    fitting = {"distance_modulus": r"^\W*mag\W*$", "position_angle": "deg|rad|°"}.get(standard, ".")
    return bool(re.search(f"(?i){fitting}", column.unit))


def is_circularised(column: Given) -> bool:
    """Whether a size is said to be the radius of a circle, and not the semi-major axis."""
    name, description, remarks = column.said
    found = re.search(rf"\b{re.escape(split_unit(column.name)[0])}\b[^;.\n]*", remarks)
    # A sentence that names both kinds of size may be about either.
    sentence = found[0] if found and not re.search(r"(?i)\bnot\b|major", found[0]) else ""
    return bool(re.search(r"(?i)azimuth|circulari[sz]ed", f"{name} {description} {sentence}"))


def check_unit(column: Given, standard: str) -> None:
    """Refuse a unit that the column's name contradicts, and warn of one that may be meant."""
    if standard == "ellipticity" and re.fullmatch(r"\W*(b/a|a/b)\W*", column.unit):
        raise InputError(f"{column.where}: is no ellipticity, 1 - b/a; name a ratio axis_ratio")
    if standard not in ("r_half", "distance"):
        return
    if column.unit and re.fullmatch(f"(?i){UNIT}", named := unit_in(column.name)):
        target = "kpc" if is_length(column.unit) else "arcmin"
        if len({unit_scale(each, target, column.where) for each in (named, column.unit)}) > 1:
            raise InputError(f"{column.where}: its name contradicts its unit, {column.unit!r}")
    other = re.search(r"(?i)arc ?sec" if standard == "r_half" else r"\bM?pc\b", column.said[2])
    if other and not column.unit:
        warn(f"{column.where}: is taken to be in {UNITS[standard]}, but a comment says {other[0]}")
