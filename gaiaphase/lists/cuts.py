"""Every cut and annotation that needs only the candidates and the reference catalogues."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Bools
from gaiaphase.lists import known, sagittarius
from gaiaphase.lists.published import published
from gaiaphase.lists.rules import CUTS, KNOWN, Cut, Rules
from gaiaphase.references.downloads import References, Unavailable
from gaiaphase.references.footprints import footprints, reddening
from gaiaphase.sky.crossmatch import Points
from gaiaphase.tables.stars import floats

HIGH_EBV = 0.2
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
    passed = (floats(candidates, "sigma_w") > least) & (
        floats(candidates, "sigma_p") > rules.sigma_p
    )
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
    tables = [known.SCHEMA.empty_table()]
    for cut in KNOWN:
        try:
            if cut not in left_out:
                tables.append(known.read_known(cut, references, rules))
        except Unavailable as error:
            left_out[cut] = str(error)
    objects = pa.concat_tables(tables)
    flags, columns = known.identify(points, objects)

    surveys = footprints(points.ra, points.dec, b)
    flags["des"], flags["latitude"] = surveys["des"], np.abs(b) <= rules.min_latitude
    flags["significance"], thresholds = insignificant(candidates, rules, release)
    flags["south"] = points.dec < rules.min_dec
    where = f"{rules.stream_width:g}° and {rules.stream_pm:g} mas/yr of the Sagittarius track"
    try:
        if stream is not None:
            flags["sagittarius"] = sagittarius.near_members(points, stream, rules)
            where = f"{rules.stream_pm:g} mas/yr of the Sagittarius stars of its pixel"
        elif "sagittarius" not in left_out:
            flags["sagittarius"] = sagittarius.near_track(points, references, rules)
    except Unavailable as error:
        left_out["sagittarius"] = str(error)

    blank = pa.nulls(len(points), pa.bool_())
    columns |= {f"cut_{cut}": blank if cut in left_out else pa.array(flags[cut]) for cut in CUTS}
    columns |= {f"in_{name}": pa.array(inside) for name, inside in surveys.items()}
    columns |= _annotations(points, references, left_out)
    removes = known.DESCRIPTIONS | {
        "des": "inside the DES footprint",
        "latitude": f"|b| ≤ {rules.min_latitude:g}°",
        "significance": thresholds,
        "sagittarius": f"within {where}",
        "south": f"Dec < {rules.min_dec:g}°",
    }
    applied = {cut: flags[cut] for cut in CUTS if cut not in left_out}
    return Verdict(objects, applied, removes, left_out, columns)


def _annotations(
    points: Points, references: References, left_out: dict[str, str]
) -> dict[str, pa.Array]:
    """The columns that remove nothing. The reason for a blank one is added to `left_out`."""
    kinds = {"ebv": pa.float64(), "high_ebv": pa.bool_(), "published": pa.string()}
    columns = {name: pa.nulls(len(points), kind) for name, kind in kinds.items()}
    try:
        if "dust" not in left_out:
            ebv = reddening(points.ra, points.dec)
            columns |= {"ebv": pa.array(ebv), "high_ebv": pa.array(ebv > HIGH_EBV)}
    except Unavailable as error:
        left_out["dust"] = str(error)
    try:
        if "published" not in left_out:
            columns["published"] = published(points, references)
    except Unavailable as error:
        left_out["published"] = str(error)
    return columns
