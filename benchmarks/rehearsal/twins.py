"""Mock twins of the known faint dwarfs, each searched for alone in the rehearsal's field there."""

import numpy as np
import pyarrow as pa

import gaiaphase
from benchmarks.rehearsal.field import SMC, RealSky, owner_of
from benchmarks.rehearsal.objects import KNOWN, Body, known_bodies
from benchmarks.rehearsal.sky import plant
from gaiaphase.analysis.injection import MIN_OWN_STARS
from gaiaphase.cli.console import print_table
from gaiaphase.limits import MAX_P_FIELD
from gaiaphase.sky.cone import Cone
from gaiaphase.sky.healpix import cone_pixels

RELEASES = ("dr3", "dr4")
_BRIGHTEST, _OWNER = -10.0, SMC + 1
_RADII = {2: 1.6, 8: 5.7, 20: 7.0}
"""Tuned: the degrees of sky that are drawn, by the widest scale. They fill fields of 2° and 8°."""
_LEAST_SIZE = {2: 0.0, 8: 0.25, 20: 0.62}
"""Tuned to save time: the half-light radius, in degrees, from which a twin gets each scale."""
_EDGE = 7.0
"""Tuned: the least latitude drawn, which is over two half-light radii from Antlia II."""


def search_twin(body: Body, release: str, seed: int) -> tuple[int, float, float]:
    """Its stars, and the `p_field` and `ts` of the best candidate that is mostly made of them."""
    own = body.figures
    scales = [scale for scale, least in _LEAST_SIZE.items() if own.angular_size > least]
    sky = RealSky(Cone(own.ra, own.dec, _RADII[scales[-1]]), 1, 300_000, release, seed, _EDGE)
    twin = plant(body, _OWNER, sky)
    if len(twin) < MIN_OWN_STARS:
        return len(twin), np.nan, np.nan
    field = sky.draw(cone_pixels(*sky.region, sky.cell_order), sky.rng("field"))
    settings = {"release": release, "likelihood": {"scales": scales}}
    stars = pa.concat_tables([*field, twin])
    run = gaiaphase.search(stars, ra=own.ra, dec=own.dec, settings=settings, workers=0)
    members = run.members
    ours = owner_of(np.asarray(members["source_id"])) == _OWNER
    for row in run.candidates:
        at = members["candidate_id"] == row["candidate_id"]
        weights = members["probability"][at]
        if ours[at].sum() >= MIN_OWN_STARS and 2 * weights[ours[at]].sum() > weights.sum():
            return len(twin), float(row["p_field"]), float(row["ts"])
    return len(twin), np.nan, np.nan


def count_twins(seed: int) -> None:
    """Print what becomes of each twin, and how many pass the cut of `select`."""
    known = known_bodies(np.random.default_rng(seed), ("dwarf_mw",))
    faint = [each for each in known if each.origin == KNOWN and each.figures.m_v > _BRIGHTEST]
    rows, passed = [], dict.fromkeys(RELEASES, 0)
    for number, body in enumerate(faint):
        rows.append([body.name, f"{body.figures.m_v:.1f}", f"{body.figures.distance:.0f}"])
        for release in RELEASES:
            stars, p_field, ts = search_twin(body, release, 1000 * seed + number)
            passed[release] += p_field < MAX_P_FIELD
            rows[-1] += [str(stars), *([f"{ts:.0f}", f"{p_field:.1e}"] if ts > 0 else ["", ""])]
    heads = [f"{release} {name}" for release in RELEASES for name in ("stars", "ts", "p_field")]
    print_table(["twin of", "M_V", "kpc", *heads], rows, left=["twin of"])
    for release, count in passed.items():
        print(f"{release.upper()}: {count} of {len(faint)} twins pass a p_field of {MAX_P_FIELD:g}")
