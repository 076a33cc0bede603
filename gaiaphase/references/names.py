"""From an object's name to its position."""

import difflib
import math
import re
import unicodedata
from functools import lru_cache
from http.client import HTTPException

from gaiaphase.errors import GaiaphaseError, InputError, warn
from gaiaphase.references.downloads import ReferenceFolder, reference_file
from gaiaphase.references.lvdb import TABLES, read_lvdb

SESAME_TIMEOUT = 5.0

# The short forms in which papers name the Milky Way's satellites.
_ABBREVIATIONS = """and=andromeda ant=antlia aqr=aquarius boo=bootes car=carina cen=centaurus
    cet=cetus col=columba com=comaberenices comber=comaberenices cra=crater crt=crater
    cvn=canesvenatici dra=draco eri=eridanus fnx=fornax for=fornax gru=grus her=hercules
    hor=horologium hya=hydra hyi=hydrus lmi=leominor pal=palomar peg=pegasus phe=phoenix
    pic=pictor psc=pisces ret=reticulum scl=sculptor seg=segue sex=sextans sgr=sagittarius
    sxt=sextans ter=terzan tri=triangulum tuc=tucana uma=ursamajor umi=ursaminor vir=virgo
    wil=willman largemagellaniccloud=lmc smallmagellaniccloud=smc"""
_SHORT = dict(pair.split("=") for pair in _ABBREVIATIONS.split())
_ONES = ("", "i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix")
_ROMAN = {"x" * (n // 10) + _ONES[n % 10]: str(n) for n in range(1, 40)}
_KINDS = {"dsph", "dwarf", "spheroidal", "galaxy", "ufd"}


def resolve_target(name: str, *, reference: ReferenceFolder = None) -> tuple[float, float]:
    """The position of a named object, from the Local Volume Database or else CDS Sesame.

    Sesame is also asked, with a warning, if the database cannot be downloaded.

    Parameters
    ----------
    name : str
        For dwarfs and globular clusters, case, accents, spaces and the style of numerals do not
        matter: ``Tucana II``, ``tucana 2`` and ``TucII`` are the same.
    reference : path, optional
        A folder with the database's tables, to use in place of downloads.

    Returns
    -------
    ra, dec : float
        ICRS, in degrees.

    Raises
    ------
    InputError
        If the name is unknown or fits several objects.
    GaiaphaseError
        If a service that is needed cannot be reached.
    """
    return resolve_object(name, reference=reference)[:2]


def resolve_object(name: str, *, reference: ReferenceFolder = None) -> tuple[float, float, float]:
    """As `resolve_target`, and then the database's half-light radius in arcmin, or NaN."""
    wanted = _spelling(name) if len(name) <= 200 else ""
    if not wanted:
        raise InputError(f"--target {name[:200]!r}: is not an object's name")
    known: dict[str, str] = {}
    for table in TABLES:
        try:
            path = reference_file(f"lvdb_{table}.csv", reference=reference)
        except InputError as error:
            raise InputError(f"--target {name!r}: {error}; or give --ra and --dec") from error
        except GaiaphaseError as error:
            return *_without_database(name.strip(), error), math.nan
        objects = [
            e for e in read_lvdb(path, "name", "key", "ra", "dec") if math.isfinite(e.ra + e.dec)
        ]
        fitting = [e for e in objects if wanted in map(_spelling, (e.name, e.key))]
        found = {(e.key, e.ra, e.dec) for e in fitting}
        if len(found) > 1:
            listed = " and ".join(f"{key} at {ra}, {dec}" for key, ra, dec in sorted(found))
            raise InputError(f"--target {name!r}: fits {listed}; give --ra and --dec")
        if found:
            return fitting[0].ra, fitting[0].dec, fitting[0].rhalf
        known |= {_spelling(entry.name): entry.name for entry in objects}
    close = [known[key] for key in difflib.get_close_matches(wanted, known, cutoff=0.75)]
    hint = f" Similar names: {', '.join(close)}." if close else ""
    return *_ask_sesame(name.strip(), "is not in the Local Volume Database", hint), math.nan


@lru_cache(maxsize=8192)
def _spelling(name: str) -> str:
    """What all the ways to write a name have in common."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    plain = re.sub(r"(?<=[a-z])(?=[IVX]+\b)|(?<=^CVn)|(?<=^UMa)", " ", plain.strip())
    # A sign between digits is part of a name made of coordinates.
    parts = re.findall(r"\d+|[^\W\d_]+|(?<=\d)\+", plain.casefold())
    while len(parts) > 1 and parts[-1] in _KINDS:
        parts.pop()
    if len(parts) > 1:
        parts[-1] = _ROMAN.get(parts[-1], parts[-1])
    text = "".join(f" {int(part)} " if part.isdecimal() else part for part in parts)
    first, *rest = text.split() or [""]
    return " ".join([_SHORT.get(first, first), *rest])


def _without_database(name: str, failure: GaiaphaseError) -> tuple[float, float]:
    problem = "cannot be looked up in the Local Volume Database"
    try:
        ra, dec = _ask_sesame(name, problem, f" {failure}.")
    except InputError as error:  # The name may be right, so the fault is not the user's.
        raise GaiaphaseError(str(error)) from error
    warn(
        f"--target {name!r}: {problem}, so CDS Sesame gave RA {ra:.4f}°, Dec {dec:+.4f}°; "
        f"check that this is the object you mean. {failure}"
    )
    return ra, dec


def _ask_sesame(name: str, problem: str, hint: str) -> tuple[float, float]:
    from astropy.coordinates.name_resolve import NameResolveError, get_icrs_coordinates
    from astropy.utils.data import conf

    start = f"--target {name!r}: {problem}, and CDS Sesame"
    try:
        with conf.set_temp("remote_timeout", SESAME_TIMEOUT):
            position = get_icrs_coordinates(name)
    except (NameResolveError, OSError, HTTPException, ValueError) as error:
        if str(error).startswith("Unable to find"):
            raise InputError(f"{start} does not know it.{hint} Give --ra and --dec") from error
        raise GaiaphaseError(f"{start} cannot be reached.{hint} Give --ra and --dec") from error
    return float(position.ra.deg), float(position.dec.deg)
