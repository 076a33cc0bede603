"""From an object's name to its position."""

import difflib
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from functools import lru_cache
from http.client import HTTPException

from gaiaphase.errors import GaiaphaseError, InputError, warn
from gaiaphase.references.downloads import ReferenceFolder, read_rows, reference_file
from gaiaphase.references.lvdb import TABLES, Entry, read_lvdb

SESAME_TIMEOUT = 5.0
ALIASES = "mw_sats_master.csv"
"""The satellites of Drlica-Wagner et al. 2020, with their abbreviations and other names."""

_NEWER_ALIASES = [("UNIONS 1", "Ursa Major III")]
# The short forms and the genitives by which papers name the constellations of the satellites.
_ABBREVIATIONS = """and=andromeda ant=antlia aqr=aquarius boo=bootes car=carina cen=centaurus
    cet=cetus col=columba com=comaberenices comber=comaberenices cra=crater crt=crater
    cvn=canesvenatici dra=draco eri=eridanus fnx=fornax for=fornax gru=grus her=hercules
    hor=horologium hya=hydra hyi=hydrus lmi=leominor pal=palomar peg=pegasus phe=phoenix
    pic=pictor psc=pisces ret=reticulum scl=sculptor seg=segue sex=sextans sgr=sagittarius
    sxt=sextans ter=terzan tri=triangulum tuc=tucana uma=ursamajor umi=ursaminor vir=virgo
    wil=willman largemagellaniccloud=lmc smallmagellaniccloud=smc ind=indus bootis=bootes
    carinae=carina draconis=draco eridani=eridanus gruis=grus horologii=horologium leonis=leo
    pictoris=pictor reticuli=reticulum tucanae=tucana ursaemajoris=ursamajor
    comaber=comaberenices comaeberenices=comaberenices ursaeminoris=ursaminor sextantis=sextans
    canesvenaticorum=canesvenatici canumvenaticorum=canesvenatici ursamaj=ursamajor
    ursamin=ursaminor aqu=aquarius herc=hercules horo=horologium pho=phoenix pis=pisces
    sag=sagittarius sagdeg=sagittarius bal=balbinot ko=koposov kop=koposov"""
_SHORT = dict(pair.split("=") for pair in _ABBREVIATIONS.split())
_ONES = ("", "i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix")
_ROMAN = {"x" * (n // 10) + _ONES[n % 10]: str(n) for n in range(1, 40)}
_JOINED = re.compile(f"({'|'.join([*_SHORT, *_SHORT.values()])})([ivx]+)")
_KINDS = {"dsph", "dwarf", "spheroidal", "galaxy", "ufd"}


def resolve_target(name: str, *, reference: ReferenceFolder = None) -> tuple[float, float]:
    """The position of a named object, from the Local Volume Database or else CDS Sesame.

    Sesame is also asked, with a warning, if the database cannot be downloaded.

    Parameters
    ----------
    name : str
        For dwarfs and globular clusters, case, accents, spaces and the style of numerals do not
        matter: ``Tucana II``, ``tucana 2`` and ``TucII`` are the same. The other names that
        Drlica-Wagner et al. 2020 list, such as ``Indus I`` or ``DDO 208``, are known too.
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
    known: list[Entry] = []
    for table in TABLES:
        try:
            path = reference_file(f"lvdb_{table}.csv", reference=reference)
        except InputError as error:
            raise InputError(f"--target {name!r}: {error}; or give --ra and --dec") from error
        except GaiaphaseError as error:
            return *_without_database(name.strip(), error), math.nan
        rows = read_lvdb(path, "name", "key", "ra", "dec")
        known += (objects := [entry for entry in rows if math.isfinite(entry.ra + entry.dec)])
        if found := _only_object(name, {wanted}, objects):
            return found
    meant = {_spelling(usual) for alias, usual in _aliases(reference) if _spelling(alias) == wanted}
    # A discovery paper joins two names with a slash, and calls Boötes I "the Boötes dwarf".
    meant |= {_spelling(part) for part in name.split("/")}
    meant |= {f"{wanted} 1"} if _KINDS & set(name.casefold().split()) else set()
    if found := _only_object(name, meant - {""}, known):
        return found
    names = {_spelling(entry.name): entry.name for entry in known}
    longer = [key for key in names if key.startswith(wanted)][:8]
    close = dict.fromkeys([*longer, *difflib.get_close_matches(wanted, names, cutoff=0.75)])
    hint = f" Similar names: {', '.join(names[key] for key in close)}." if close else ""
    ra, dec = _ask_sesame(name.strip(), "is not in the Local Volume Database", hint)
    if longer and wanted.isalpha():
        warn(f"--target {name!r}: CDS Sesame gave RA {ra:.4f}°, Dec {dec:+.4f}°; check it.{hint}")
    return ra, dec, math.nan


def _only_object(
    name: str, spellings: set[str], objects: Sequence[Entry]
) -> tuple[float, float, float] | None:
    """The position and size of the object with one of these spellings. Several are an error."""
    fitting = [e for e in objects if spellings & {_spelling(e.name), _spelling(e.key)}]
    if len(found := {(e.key, e.ra, e.dec) for e in fitting}) > 1:
        listed = " and ".join(f"{key} at {ra}, {dec}" for key, ra, dec in sorted(found))
        raise InputError(f"--target {name!r}: fits {listed}; give --ra and --dec")
    return (fitting[0].ra, fitting[0].dec, fitting[0].rhalf) if fitting else None


def _aliases(reference: ReferenceFolder) -> Iterator[tuple[str, str]]:
    """Pairs of another name and the usual one. The table of them is not needed to go on."""
    yield from _NEWER_ALIASES
    try:
        path = reference_file(ALIASES, reference=reference)
    except GaiaphaseError:
        return
    for row in read_rows(path, dict, "the table of satellites of Drlica-Wagner et al. 2020"):
        others = ";".join(row.get(key) or "" for key in ("key", "abbreviation", "other_name"))
        yield from ((alias, row.get("name") or "") for alias in others.split(";"))


@lru_cache(maxsize=8192)
def _spelling(name: str) -> str:
    """What all the ways to write a name have in common."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    plain = plain.strip().removeprefix("NAME ")  # SIMBAD begins proper names with this.
    plain = re.sub(r"(?<=[a-z])(?=[IVX]+\b)|(?<=^CVn)|(?<=^UMa)", " ", plain)
    # A sign between digits is part of a name made of coordinates.
    parts = re.findall(r"\d+|[^\W\d_]+|(?<=\d)\+", plain.casefold())
    parts = parts[1:] if parts[:1] == ["the"] else parts
    while len(parts) > 1 and parts[-1] in _KINDS:
        parts.pop()
    if len(parts) == 1 and parts[0] not in _SHORT and (joined := _JOINED.fullmatch(parts[0])):
        parts = list(joined.groups())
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
