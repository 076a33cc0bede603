"""The list to observe: every significant candidate that is no known object, and the streams."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from typing_extensions import TypedDict

from gaiaphase.arrays import Floats
from gaiaphase.limits import MIN_HOST_LATITUDE
from gaiaphase.lists import debris, kinds
from gaiaphase.lists.cuts import HIGH_EBV, SWITCHED_OFF
from gaiaphase.lists.magellanic import cloud_of
from gaiaphase.lists.observed import Observed, figure
from gaiaphase.lists.recognition import catalogued, is_known, is_repeat, read_hunt
from gaiaphase.lists.rules import KNOWN, Rules
from gaiaphase.lists.stream_names import name_streams, with_dust
from gaiaphase.pipeline.run import Run
from gaiaphase.references.downloads import References, Unavailable
from gaiaphase.references.dust_map import coarse_reddening
from gaiaphase.references.tracks import Track, read_sagittarius, read_tracks
from gaiaphase.sky.crossmatch import Points, nearest
from gaiaphase.stellar.size import physical_size
from gaiaphase.tables.stars import by_name, floats, take

CROWDED, NEAR_KNOWN = 50_000, 0.5
"""Tuned by judgement, on no benchmark: a target gets a caution if its 2° field has more than this
many stars, or if a known object is within this many degrees."""
_FROM_PAPER = ("in_des", "in_ps1", "in_delve", "in_decals", "published")
_IF_ASKED = ("confirmed", "n_rr_lyrae")
_Result = TypeVar("_Result")


class TargetRemarks(TypedDict):
    """What the reader of the targets must know, besides what holds for all lists."""

    warnings: list[str]
    notes: list[str]
    credits: list[str]


class TargetTables(NamedTuple):
    """The targets and the streams of a run."""

    targets: pa.Table
    streams: pa.Table
    remarks: TargetRemarks


class _Shelf:
    """The catalogues that only these tables use, and why any of them is not used."""

    def __init__(self, references: References | None, skipped: Sequence[str]) -> None:
        self.references, self.skipped, self.lacking = references, skipped, dict[str, str]()

    def get(self, what: str, cut: str, read: Callable[[References], _Result]) -> _Result | None:
        if self.references is None:
            self.lacking[what] = "these lists are of an earlier version; run gaiaphase select"
        elif cut in self.skipped:
            self.lacking[what] = f"{cut} is {SWITCHED_OFF}"
        else:
            try:
                return read(self.references)
            except Unavailable as error:
                self.lacking[what] = str(error)
        return None


def make_targets(
    run: Run,
    annotated: pa.Table,
    known: pa.Table,
    rules: Rules,
    not_applied: Sequence[str],
    references: References | None,
) -> TargetTables:
    """The tables, from the annotated candidates and the known objects of the paper's cuts.

    A further catalogue is read only if some row needs it, and none without `references`.
    """
    shelf, segments = _Shelf(references, rules.skip), run.arrow("streams")
    rows = annotated.filter(pc.invert(annotated["cut_significance"].fill_null(False)))
    seen, objects = Observed.of(rows), catalogued(known, None)
    fresh = ~is_repeat(seen) & ~is_known(seen, objects)
    if fresh.any():
        clusters = shelf.get("clusters", "open_cluster", lambda r: read_hunt(r, rules))
        objects = catalogued(known, clusters)
        fresh &= ~is_known(seen, objects)
    rows, tracks = rows.filter(fresh), list[Track]()
    if len(rows) or len(segments):
        tracks = _tracks(shelf)
    members = run.arrow("stream_members")["stream_id"].to_numpy()
    streams = name_streams(segments, members, tracks)
    if len(streams) and len(known) and (ebv := _dust(streams, shelf)) is not None:
        streams = with_dust(streams, ebv)

    columns = _identity(rows, objects, tracks, segments, streams)
    remarks = columns.pop("cautions").to_pylist()
    own = annotated.column_names[: annotated.column_names.index("clean")]
    columns = by_name(rows.select(own[:2])) | columns | by_name(rows.select(own[2:]))
    columns |= _surroundings(run, rows, objects, shelf, ask=bool(len(known)))
    columns |= by_name(rows.select([*_FROM_PAPER, *_IF_ASKED]))
    cautions = map(_cautions, pa.table(columns).to_pylist(), remarks)
    columns["cautions"] = pa.array(cautions, pa.string())

    caveats, warnings, notes = _shortfalls(not_applied, shelf.lacking)
    incomplete = ["incomplete run"] * (not run.complete)
    columns["caveats"] = _repeated([*incomplete, *caveats], len(rows))
    unnamed = ["streams not named"] * ("tracks" in shelf.lacking)
    streams = pa.table(
        by_name(streams) | {"caveats": _repeated(incomplete + unnamed, len(streams))}
    )
    credits = references.credits() if references else []
    said = TargetRemarks(warnings=warnings, notes=notes, credits=credits)
    return TargetTables(pa.table(columns), streams, said)


def _tracks(shelf: _Shelf) -> list[Track]:
    """Sagittarius first, since the package comes from another server and is far larger."""
    sagittarius = shelf.get("sagittarius", "sagittarius", read_sagittarius)
    if sagittarius is None and not (shelf.references and shelf.references.is_folder):
        shelf.lacking["tracks"] = shelf.lacking["sagittarius"]
        return []
    tracks = shelf.get("tracks", "sagittarius", read_tracks) or []
    if any(track.name == debris.SAGITTARIUS for track in tracks):
        shelf.lacking.pop("sagittarius", None)
        return tracks
    return [*tracks, sagittarius] if sagittarius else tracks


def _identity(
    rows: pa.Table, objects: pa.Table, tracks: list[Track], segments: pa.Table, streams: pa.Table
) -> dict[str, pa.Array]:
    """`kind`, `association`, `r_half_pc`, and the `cautions` that go with them."""
    seen = Observed.of(rows)
    names = {row["stream_id"]: row["name"] for row in streams.to_pylist()}
    wrap = np.zeros(len(rows), dtype=bool)
    for track in tracks:
        if track.name == debris.SAGITTARIUS:
            wrap |= debris.in_plane(seen, track)
    found = []
    for bound, bright, cloud, stream, stream_id, dense, far, galaxy, in_plane in zip(
        kinds.by_size(rows),
        kinds.too_bright_for_debris(rows),
        cloud_of(seen),
        debris.stream_of(seen, tracks),
        *debris.on_found_stream(rows, segments),
        *kinds.extragalactic(rows, objects),
        wrap,
        strict=True,
    ):
        own = (names[stream_id] or f"stream {stream_id}") if stream_id else None
        stream = stream or (None if dense else own)
        kind, association, cautions = bound, None, [f"has tails: {own}"] * bool(dense)
        if cloud or stream:
            kind = "sagittarius" if stream == debris.SAGITTARIUS else "stream"
            kind, association = ("clouds", cloud) if cloud else (kind, stream)
            if bound == kinds.CLUSTER:
                cautions.append("compact: may be a cluster that came with it")
            elif bright:
                cautions.append("dense: may be a dwarf that came with it")
        elif far:
            kind, association = "galaxy", galaxy
        elif in_plane:
            cautions.append("moves in the plane of Sagittarius")
        found.append((kind, association, "; ".join(cautions)))
    texts = {
        name: pa.array([row[index] for row in found], pa.string())
        for index, name in enumerate(("kind", "association", "cautions"))
    }
    size = physical_size(figure(rows, "r_half"), seen.distance)
    return texts | {"r_half_pc": pa.array(size, from_pandas=True)}


def _surroundings(
    run: Run, rows: pa.Table, objects: pa.Table, shelf: _Shelf, *, ask: bool
) -> dict[str, pa.Array]:
    """Dust, crowding and the nearest known object. `ask` is false where no catalogue is in use."""
    points, fields, ebv = Points.of(rows), run.arrow("fields"), floats(rows, "ebv")
    if ask and np.isnan(ebv).any() and (coarse := _dust(rows, shelf)) is not None:
        ebv = coarse
    field = nearest(points, Points.at(floats(fields, "ra"), floats(fields, "dec")), 2.0)[0]
    stars = pa.table({"n": pa.array(figure(fields, "n_stars"), from_pandas=True).cast("int64")})
    index, apart = nearest(points, Points.of(objects))
    return {
        "ebv": pa.array(ebv, from_pandas=True),
        "field_stars": take(stars, field)["n"],
        "nearest_object": take(objects, index)["name"],
        "nearest_separation": pa.array(apart, mask=index < 0),
    }


def _dust(rows: pa.Table, shelf: _Shelf) -> Floats | None:
    place = floats(rows, "l"), floats(rows, "b")
    return shelf.get("dust", "dust", lambda references: coarse_reddening(*place, references))


def _cautions(row: Mapping[str, Any], first: str) -> str | None:
    """In words, what an observer should check before trusting a row."""
    apart = row["nearest_separation"]
    tests = {
        first: first,
        "no distance": row.get("distance") is None or np.isnan(row["distance"]),
        "low latitude": abs(row["b"]) < MIN_HOST_LATITUDE,
        "dusty": (row["ebv"] or 0) > HIGH_EBV,
        "crowded": (row["field_stars"] or 0) > CROWDED or row["flag_crowded"],
        "not calibrated": row.get("flag_uncalibrated"),
        "at an edge": row["flag_edge"],
        f"near {row['nearest_object']}": apart is not None and apart < NEAR_KNOWN,
    }
    return "; ".join(text for text, holds in tests.items() if holds) or None


def _shortfalls(
    not_applied: Sequence[str], lacking: Mapping[str, str]
) -> tuple[list[str], list[str], list[str]]:
    """The caveats, warnings and notes that say what was not checked."""
    caveats, warnings, notes = [], [], []
    if absent := " ".join(cut for cut in KNOWN if cut in not_applied):
        caveats.append(f"MAY HOLD KNOWN OBJECTS, not applied: {absent}")
        warnings.append(f"The targets MAY HOLD KNOWN OBJECTS (not applied: {absent}).")
    if "significance" in not_applied:
        caveats.append("not applied: significance")
    for what, caveat in {
        "clusters": "clusters of Hunt & Reffert not removed",
        "tracks": "streams not named",
        "sagittarius": "Sagittarius debris not marked",
    }.items():
        if what in lacking:
            caveats.append(caveat)
            notes.append(f"Targets: {caveat} ({lacking[what]}).")
    return caveats, warnings, notes


def _repeated(texts: Sequence[str], count: int) -> pa.Array:
    return pa.repeat(pa.scalar("; ".join(texts) or None, pa.string()), count)
