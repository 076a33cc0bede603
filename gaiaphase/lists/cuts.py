"""Every cut and annotation that needs only the candidates and the reference catalogues."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Bools
from gaiaphase.lists import known
from gaiaphase.lists.published import published
from gaiaphase.lists.rules import CUTS, KNOWN, Cut, Rules
from gaiaphase.lists.sagittarius import near_members, near_track
from gaiaphase.references.downloads import References, Unavailable
from gaiaphase.references.footprints import footprints, reddening
from gaiaphase.sky.crossmatch import Points
from gaiaphase.tables.stars import floats, make_schema

HIGH_EBV = 0.2
_ANNOTATIONS = make_schema("ebv high_ebv:bool published:string")
SWITCHED_OFF = "switched off"


@dataclass
class Verdict:
    """What the cuts say of some candidates."""

    known: pa.Table
    """The catalogued objects that were looked for."""
    flags: dict[Cut, Bools]
    """Which candidates each applied cut removes."""
    removes: dict[str, str]
    """What each cut removes, in words."""
    left_out: dict[str, str]
    """Why a cut or an annotation was not applied."""
    columns: dict[str, pa.Array]


def insignificant(candidates: pa.Table, rules: Rules, release: str | None) -> tuple[Bools, str]:
    """Which candidates fail their method's thresholds, and those in words. No figure is a fail."""
    if "n_false" in candidates.column_names:
        n_false, p_field = floats(candidates, "n_false"), floats(candidates, "p_field")
        passed = (n_false < rules.n_false) & (p_field < rules.p_field)
        return ~passed, f"n_false ≥ {rules.n_false:g} or p_field ≥ {rules.p_field:g}"
    least = rules.least_sigma_w(release)
    sigma_w, sigma_p = floats(candidates, "sigma_w"), floats(candidates, "sigma_p")
    passed = (sigma_w > least) & (sigma_p > rules.sigma_p)
    return ~passed, f"sigma_w ≤ {least:g} or sigma_p ≤ {rules.sigma_p:g}"


def judge(
    candidates: pa.Table,
    rules: Rules,
    references: References,
    *,
    release: str | None = None,
    stream: Points | None = None,
) -> Verdict:
    """Apply each cut that is switched on and has its catalogue. `stream` is Sagittarius' stars."""
    points, b = Points.of(candidates), floats(candidates, "b")
    left_out: dict[str, str] = dict.fromkeys(rules.skip, SWITCHED_OFF)

    def attempt(name: str, function: Callable[..., Any], *arguments: object) -> Any:
        """The result of a step that needs a catalogue; None if it is left out, with the reason."""
        try:
            return None if name in left_out else function(*arguments)
        except Unavailable as error:
            left_out[name] = str(error)

    tables = [attempt(cut, known.read_known, cut, references, rules) for cut in KNOWN]
    objects = pa.concat_tables([known.SCHEMA.empty_table(), *filter(None, tables)])
    flags, columns = known.identify(points, objects)

    surveys = footprints(points.ra, points.dec, b)
    flags["des"], flags["latitude"] = surveys["des"], np.abs(b) <= rules.min_latitude
    flags["significance"], thresholds = insignificant(candidates, rules, release)
    flags["south"] = points.dec < rules.min_dec
    where = f"{rules.stream_width:g}° and {rules.stream_pm:g} mas/yr of the Sagittarius track"
    if stream is None:
        flags["sagittarius"] = attempt("sagittarius", near_track, points, references, rules)
    else:
        flags["sagittarius"] = near_members(points, stream, rules)
        where = f"{rules.stream_pm:g} mas/yr of the Sagittarius stars of its pixel"

    blank = pa.nulls(len(points), pa.bool_())
    columns |= {f"cut_{cut}": blank if cut in left_out else pa.array(flags[cut]) for cut in CUTS}
    columns |= {f"in_{name}": pa.array(inside) for name, inside in surveys.items()}
    columns |= {f.name: pa.nulls(len(points), f.type) for f in _ANNOTATIONS}
    if (ebv := attempt("dust", reddening, points.ra, points.dec)) is not None:
        columns |= {"ebv": pa.array(ebv), "high_ebv": pa.array(ebv > HIGH_EBV)}
    if (names := attempt("published", published, points, references)) is not None:
        columns["published"] = names
    removes = known.DESCRIPTIONS | {
        "des": "inside the DES footprint",
        "latitude": f"|b| ≤ {rules.min_latitude:g}°",
        "significance": thresholds,
        "sagittarius": f"within {where}",
        "south": f"Dec < {rules.min_dec:g}°",
    }
    applied = {cut: flags[cut] for cut in CUTS if cut not in left_out}
    return Verdict(objects, applied, removes, left_out, columns)
