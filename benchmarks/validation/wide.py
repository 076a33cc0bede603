"""Wide dwarfs, streams and troubled skies, each through a whole tiled search.

    python -m benchmarks.validation.wide [dwarfs troubles streams real time contour]
        [--draws N] [--first SEED]

The stars are real ones of DR3 at new places, from ../shared. All parts take about 30 CPU minutes.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import pyarrow as pa
from astropy.table import Table

import gaiaphase
from gaiaphase.cli.console import print_table
from gaiaphase.limits import MAX_P_FIELD
from gaiaphase.mocks.census import survey_limit
from gaiaphase.sky.frames import GALACTIC_AXES
from gaiaphase.sky.projection import angles, separation, unit_vectors
from gaiaphase.tables.reading import read_tables
from gaiaphase.tables.stars import floats
from tests.support.likelihood_fields import HOSTS
from tests.support.real_data import SHARED
from tests.support.wide_skies import WideSky

AURIGA, ANTLIA = HOSTS[0][1:3], (143.81, -36.70)
MAJOR = 1 / np.sqrt(0.7)
"""The mocks' major axis over their circular radius."""
DWARFS = {
    "like Antlia II": (1500, 1.3, 124, (-0.1, 0.1)),
    "the same among 8,000": (1500, 1.3, 124, (-0.1, 0.1)),
    "the same at b = 11°": (1500, 1.3, 124, (-0.1, 0.1)),
    "400 stars": (400, 0.9, 100, (0.1, -0.4)),
    "150 stars": (150, 1.0, 60, (0.3, -0.8)),
    "250 stars": (250, 2.0, 50, (0.3, -1.0)),
    "500 stars": (500, 2.0, 70, (0.3, -0.7)),
    "like Crater II": (350, 0.5, 117, (-0.1, -0.1)),
    "like Boötes III": (120, 0.5, 47, (-1.2, -0.9)),
}
"""Stars, radius in degrees, distance in kpc and motion."""
STREAMS = {
    "thin": (25, 0.1, 20, (1.0, -2.5)),
    "rich": (80, 0.12, 15, (1.0, -2.5)),
    "far": (20, 0.2, 50, (0.3, -1.0)),
    "wide": (100, 1.0, 25, (1.0, -2.0)),
}
"""Stars a degree, σ in degrees, distance in kpc and motion."""
CLOUDS = ((172, -18), (355, 20), (300, -17))
"""Galactic coordinates of the dusty skies: Taurus, Ophiuchus and Chamaeleon."""


def search(stars: pa.Table, **settings: Any) -> gaiaphase.Run:
    return gaiaphase.search(stars, workers=0, settings={"release": "dr3", **settings})


def dwarf_sky(name: str, seed: int) -> tuple[WideSky, tuple[float, float]]:
    """The sky, and where in it the dwarf is."""
    _, size, *_ = model = DWARFS[name]
    at = tuple(np.random.default_rng(seed).uniform(-0.5, 0.5, 2))
    # The centre moves with the seed, so that the tilings fall differently each time.
    sky = WideSky(AURIGA[0] + 2.3 * (seed % 7), AURIGA[1] + 1.7 * (seed % 5), 2 + 3 * size, seed)
    if "b = 11" in name:
        sky = WideSky(*ANTLIA, 5, seed).field(500, source=1)
        sky.field(16_000, lambda x, y: np.exp((0.7 * (x - y) - 5) / 6), drift=0.03)
        return sky.dwarf(*model, at).dust(), at
    sky.radius = min(sky.radius, 4.5) if "8,000" in name else sky.radius
    return sky.field(8000 if "8,000" in name else 625).dwarf(*model, at), at


def dwarfs(seeds: range) -> None:
    lines = []
    for name, (_, size, _, motion) in DWARFS.items():
        once, others, figures = 0, 0, []
        for seed in seeds[: 2 if name.startswith("the same") else None]:
            sky, at = dwarf_sky(name, seed)
            rows = search(sky.table()).candidates
            rows = rows[rows["p_field"] < MAX_P_FIELD]
            apart = separation(rows["ra"], rows["dec"], *sky.place(*at)) / (size * MAJOR)
            own = (apart < 4) & (
                np.hypot(rows["pmra"] - motion[0], rows["pmdec"] - motion[1]) < 0.5
            )
            once, others = once + int(own.sum() == 1), others + int((~own).sum())
            first = rows[own][0] if own.any() else None
            ratio = first["r_half"] / 60 / (size * MAJOR) if first else np.nan
            figures.append((first["ts"], apart[own][0], ratio) if first else (np.nan,) * 3)
        ts, offset, sizes = np.transpose(figures)
        good = (offset < 1 / 3) & (np.abs(sizes - 1) < 0.35)
        spans = [
            f"{np.nanmin(v):.{n}f}–{np.nanmax(v):.{n}f}"
            for v, n in ((ts, 0), (offset, 2), (sizes, 2))
        ]
        lines.append([name, *map(str, (len(ts), once, good.sum())), *spans, str(others)])
    heads = [
        "dwarf",
        "draws",
        "once",
        "place and size good",
        "ts",
        "offset / radius",
        "size / true",
    ]
    print_table([*heads, "others"], lines, left=("dwarf",))


def troubled_sky(kind: str, seed: int) -> WideSky:
    sky = WideSky(AURIGA[0] + 2.3 * (seed % 7), AURIGA[1], 7, seed)
    if kind == "real dust":
        place = angles(unit_vectors(*CLOUDS[seed % 3]) @ GALACTIC_AXES)
        return WideSky(float(place[0]), float(place[1]), 7, seed).field(1000).dust()
    if kind == "disc gradient":
        return sky.field(400, source=1).field(6000, lambda _, y: np.exp(-(y + 7) / 3), drift=0.05)
    sky.field()
    if kind.endswith("stream"):
        return sky.stream(*STREAMS[kind.split()[0]], at=(0.3, 0.2))
    troubles: dict[str, Callable[[], WideSky]] = {
        "none": lambda: sky,
        "edge of a Cloud": lambda: sky.cloud(3000, 1.5, (1.8, 0.3)),
        "depth stripes": lambda: sky.stripes((1.5, 4, 8)[seed % 3]),
        "half-filled patches": lambda: sky.patches((0.9, 1.8, 3.6)[seed % 3]),
    }
    return troubles[kind]()


def troubles(seeds: range, kinds: tuple[str, ...] = ()) -> None:
    lines = []
    kinds = kinds or (
        "none",
        "edge of a Cloud",
        "disc gradient",
        "real dust",
        "depth stripes",
        "half-filled patches",
    )
    for kind in kinds:
        runs = [search(troubled_sky(kind, seed).table()) for seed in seeds]
        fields = sum(run.record["fields"]["ok"] for run in runs)
        chances = np.concatenate([run.candidates["p_field"] for run in runs])
        counts = [f"{(chances < p).sum()} / {p * fields:.2g}" for p in (1e-2, 1e-3, 1e-4)]
        found = ", ".join(str(len(set(run.streams["stream_id"]))) for run in runs)
        lines.append([kind, str(fields), *counts, found])
    print("Candidates below each p_field: seen / expected")
    print_table(
        ["sky", "fields", "0.01", "0.001", "0.0001", "streams in each"], lines, left=("sky",)
    )


def streams(seeds: range) -> None:
    troubles(seeds, tuple(f"{name} stream" for name in STREAMS))


def _pal_5() -> pa.Table:
    """The cluster's own members, which the stream's table lacks."""
    path = SHARED / "gaia" / "gc_pal5_edr3.txt"
    table, stars = Table.read(path, format="ascii"), read_tables([path], columns={}).stars
    return stars.filter(np.isin(floats(stars, "ra"), table["ra"][table["memberprob"] > 0.9]))


def real(seeds: range) -> None:
    """Each real stream's members within 6° of its densest place, on a background."""
    lines = []
    for path in sorted((SHARED / "streams").glob("*.fits")):
        members = read_tables([path], columns={}).stars
        ra, dec = floats(members, "ra"), floats(members, "dec")
        slow = np.maximum(*np.abs([floats(members, "pmra"), floats(members, "pmdec")])) < 5
        apart = separation(ra[:, None], dec[:, None], ra, dec)
        middle = int(((apart < 1) @ (slow + 1e-3)).argmax())
        sky = WideSky(ra[middle], dec[middle], 6, seeds[0]).field()
        own = members.filter(apart[middle] < 6)
        if path.stem == "palomar_5":
            own = pa.concat_tables([own, _pal_5()], promote_options="permissive")
        run = search(pa.concat_tables([sky.table(), own], promote_options="permissive"))
        ids, rows = own["source_id"].to_numpy(), run.candidates
        holders = run.members["candidate_id"][np.isin(run.members["source_id"], ids)]
        held = np.bincount(holders, minlength=len(rows) + 1)[1:] >= 3
        listed: Table = rows[held & (rows["p_field"] < 1e-4)]
        in_stream = run.stream_members[np.isin(run.stream_members["source_id"], ids)]
        counts = (
            (slow & (apart[middle] < 6)).sum(),
            len(set(in_stream["stream_id"])),
            len(in_stream),
        )
        dwarf = "; ".join(
            f"{r['ra']:.2f} {r['dec']:+.2f}, {r['r_half']:.0f}′, ts {r['ts']:.0f}" for r in listed
        )
        lines.append([path.stem, *map(str, counts), dwarf])
    heads = ["stream", "stars inside the cut", "streams", "stars in them", "dwarfs below 1e-4"]
    print_table(heads, lines, left=("stream", heads[-1]))


def cost(seeds: range) -> None:
    lines = []
    for density, radius in ((625, 20), (4000, 10)):
        stars, seconds = WideSky(*AURIGA, radius, seeds[0]).field(density).table(), []
        for scales in ([2], [2, 8, 20]):
            start = time.process_time()
            search(stars, likelihood={"scales": scales})
            seconds.append(time.process_time() - start)
        times = (f"{each:.1f}" for each in seconds)
        lines.append([f"{density:,}", f"{radius}°", *times, f"{seconds[1] / seconds[0] - 1:.0%}"])
    print_table(["stars a square degree", "radius", "2° alone, s", "all scales, s", "added"], lines)


def contour(seeds: range) -> None:
    """The M_V at which half of the mocks are recovered, with and without the wide fields."""
    stars, found = WideSky(*AURIGA, 14.3, seeds[0]).field().table(), []
    ranges = {"r_half": (100, 4000), "distance": (30, 130), "dispersion": (3, 10)}
    ranges |= {"n_observed": (8, 600)}
    isochrone = SHARED / "reference" / "parsec_gaiaedr3_12gyr_mh-1.7.txt"
    options: dict[str, Any] = {"ranges": ranges, "isochrone": isochrone, "release": "dr3"}
    options |= {"ra": AURIGA[0], "dec": AURIGA[1], "mocks": 250 * len(seeds), "workers": 0}
    for scales in ([2], [2, 8, 20]):
        with tempfile.TemporaryDirectory() as folder:
            settings = {"likelihood": {"scales": scales}}
            found.append(
                gaiaphase.sensitivity(stars, folder, settings=settings, **options).selection
            )
    lines, m_v = [], np.arange(-2, -10, -0.05)
    for distance, size in product((45, 90), (300, 600, 1000, 2000, 3000)):
        passed = (each(m_v, size, distance, 2513, ebv=0.07) > 0.5 for each in found)
        limits = [m_v[each.argmax()] if each.any() else np.nan for each in passed]
        limits += [float(survey_limit(name, size, distance)) for name in ("ps1", "des")]
        angle = f"{np.degrees(size / distance / 1000):.2f}°"
        lines.append([f"{distance}", f"{size:,}", angle, *(f"{each:.1f}" for each in limits)])
    print_table(["kpc", "pc", "angle", "2° alone", "all scales", "PS1", "DES"], lines)


def main() -> None:
    parts = {"dwarfs": dwarfs, "troubles": troubles, "streams": streams, "real": real}
    parts |= {"time": cost, "contour": contour}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--draws", type=int, default=3, help="of each kind of sky")
    parser.add_argument("--first", type=int, default=1000, help="seed; lower ones served in tuning")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no such part: {unknown.pop()}")
    for name in options.parts or parts:
        parts[name](range(options.first, options.first + options.draws))


if __name__ == "__main__":
    main()
