"""Which candidates have an RR Lyrae star among their members."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Bools, Floats, Ints
from gaiaphase.errors import InputError, warn
from gaiaphase.pipeline.run import Run
from gaiaphase.releases import RELEASES, same_astrometry
from gaiaphase.settings import Cuts
from gaiaphase.sky.cone import Cone
from gaiaphase.sky.crossmatch import Points, nearest
from gaiaphase.sky.projection import separation
from gaiaphase.tables.columns import Wanted
from gaiaphase.tables.columns.choice import rivals
from gaiaphase.tables.columns.derived import Quantities, plan
from gaiaphase.tables.columns.ids import are_long, exact_ids, point_at
from gaiaphase.tables.columns.values import as_text
from gaiaphase.tables.formats import read_pieces
from gaiaphase.tables.formats.pieces import OtherContent, Piece
from gaiaphase.tables.reading import TableSource, origin_of, table_record
from gaiaphase.tables.stars import OTHER_IDS, floats

COLUMNS = pa.schema([("rr_lyrae", pa.bool_()), ("n_rr_lyrae", pa.int64())])
MATCH_RADIUS = 1 / 3600
"""Degrees. The usual radius of a cross-match; a distant star moves far less between surveys."""

_BY_ID = Wanted(
    ("source_id",), ("ra", "dec", "equinox"), exact=False, aliases={"source_id": OTHER_IDS}
)
_BY_PLACE = Wanted(("ra", "dec"), ("equinox",), exact=False)


@dataclass(frozen=True)
class Variables:
    """A table of RR Lyrae."""

    ids: Ints
    cones: tuple[Cone, ...]
    """The area that the table covers, if it records one."""
    notes: list[str]
    places: Points | None = None
    """Their positions, if these must serve because it has no ids or another survey's."""

    def among(self, stars: pa.Table) -> tuple[Bools, Bools]:
        """Which stars are RR Lyrae, and which the table would show to be one if they were."""
        ids = stars["source_id"].to_numpy()
        inside = np.full(len(ids), not self.cones or self.cones[0].radius == 180)
        for cone in self.cones if not inside.all() else ():
            apart = separation(floats(stars, "ra"), floats(stars, "dec"), cone.ra, cone.dec)
            inside |= apart <= cone.radius
        if self.places is not None:
            own = Points.at(floats(stars, "ra"), floats(stars, "dec"))
            return nearest(own, self.places, MATCH_RADIUS)[0] >= 0, inside
        comparable = (ids >= 0) & (are_long(ids) == _mostly_long(self.ids))
        return np.isin(ids, self.ids) & (ids >= 0), inside & comparable


class _IdColumn(NamedTuple):
    """One of the columns of a table that may hold Gaia's ids."""

    name: str
    ids: Ints
    """One for each row; negative where there is none."""
    problem: str | None
    release: str | None
    """The release that its name or its designations state."""
    is_names: bool
    """Whether it holds names such as OGLE-BLG-RRLYR-00001, and no number that was an id."""


def _id_column(pieces: Sequence[Piece], name: str) -> _IdColumn:
    columns = [piece.table[name] for piece in pieces]
    columns = [as_text(each) if each.type == pa.string() else each for each in columns]
    problems = (exact_ids(each.drop_null())[1] for each in columns)
    first = "".join(map(str, columns[0].drop_null()[:1].to_pylist())).lower()
    named = re.search("|".join(RELEASES), f"{name.lower()} {first}")
    ids = np.concatenate([exact_ids(each)[0] for each in columns])
    is_names = bool(re.search("[a-df-z]", first)) and first != "nan" and not (ids >= 0).any()
    problem = next(filter(None, problems), None)
    return _IdColumn(name, ids, problem, named[0] if named else None, is_names)


def _mostly_long(ids: Ints) -> bool:
    return bool(2 * are_long(ids).sum() > (ids >= 0).sum())


def _positions(pieces: Sequence[Piece], origin: str) -> Floats | None:
    """(2, N): RA and Dec, if the table has any that can be read."""
    with suppress(InputError):
        if all(plan(name, piece.matched) for piece in pieces for name in ("ra", "dec")):
            return _places(pieces, origin)
    return None


def _places(pieces: Iterable[Piece], origin: str) -> Floats:
    return np.hstack([Quantities(each.table, each.matched, origin).place for each in pieces])


def _without_ids(source: TableSource, cones: tuple[Cone, ...]) -> Variables:
    origin = origin_of(source)
    try:
        places = _places(read_pieces(source, _BY_PLACE), origin)
    except OtherContent as error:
        raise InputError(f"{error}. RR Lyrae need Gaia's source_id, or ra and dec") from None
    if not (known := places[:, np.isfinite(places).all(axis=0)]).size:
        raise InputError(f"{origin}: has no rows with a source id or a position")
    note = f"{origin}: has no Gaia ids, so its stars are matched by position, within 1″."
    return Variables(np.empty(0, np.int64), cones, [note], Points.at(*known))


def read_variables(source: TableSource, release: str | None, cuts: Cuts) -> Variables:
    """Read a table of RR Lyrae, and refuse it unless it fits a run of this release and cuts.

    Of several columns of ids, that of the run's release serves.
    """

    def unfitness(column: _IdColumn) -> tuple[bool, bool, bool]:
        other = bool(column.release) and not same_astrometry(column.release, release)
        return not _mostly_long(column.ids), other, not column.release

    origin, record, notes = origin_of(source), table_record(source), list[str]()
    if record.cuts and (
        record.cuts.max_pm < cuts.max_pm or record.cuts.parallax_sigma < cuts.parallax_sigma
    ):
        raise InputError(f"{origin}: has tighter cuts than the run; fetch it with the run's cuts")
    try:
        pieces = list(read_pieces(source, _BY_ID))
    except OtherContent:
        return _without_ids(source, record.cones)
    names = rivals(pieces[0].matched, "source_id")
    names = [name for name in names if all(name in p.table.schema.names for p in pieces)]
    if not names:
        raise InputError(f"{origin}: its tables name their ids differently; give them one name")
    column = min((_id_column(pieces, name) for name in names), key=unfitness)
    if column.is_names:
        return _without_ids(source, record.cones)
    if column.problem:
        raise InputError(
            f"{origin}: {column.problem}; save them again as 64-bit integers, not floating-point"
        )
    if not len(ids := column.ids[column.ids >= 0]):
        raise InputError(f"{origin}: has no rows with a source id")
    theirs = column.release or record.release
    if theirs and release and not same_astrometry(theirs, release):
        raise InputError(
            f"{origin}: has the ids of {theirs.upper()}, but the run has those of "
            f"{release.upper()}; get the right table with gaiaphase fetch --rr-lyrae --release "
            f"{release}"
        )

    places, foreign = _positions(pieces, origin), f"{origin}: {column.name!r} holds no Gaia ids"
    if places is not None and not theirs and not point_at(column.ids, *places):
        # Mock skies have long ids of their own, which deserve no warning.
        tell = notes.append if _mostly_long(ids) else warn
        tell(f"{foreign}, so its stars are matched by position, within 1″.")
        known = places[:, np.isfinite(places).all(axis=0)]
        return Variables(ids, record.cones, notes, Points.at(*known))
    if not _mostly_long(ids):
        warn(f"{foreign}, so it cannot be joined to Gaia's stars; add its columns ra and dec")
    elif not theirs or not release:
        notes.append(
            f"The Gaia release of {'the run' if theirs else origin} is not recorded. Ids differ "
            "between DR2 and DR3, and may in DR4: make sure that the run and the RR Lyrae are "
            "from the same one."
        )
    return Variables(ids, record.cones, notes)


def mark(run: Run, count: int, variables: Variables) -> tuple[dict[str, pa.Array], Ints, list[str]]:
    """The columns for a run's `count` candidates, the ids of the members that matched, and notes.

    The columns are null for a candidate with no match and a member that could not have matched:
    one without a Gaia id, or outside the table's cone.
    """
    members = run.arrow("members")
    ids, holder = members["source_id"].to_numpy(), members["candidate_id"].to_numpy() - 1
    variable, reached = variables.among(members)
    found = np.bincount(holder[variable], minlength=count)
    unknown = (found == 0) & (np.bincount(holder[~reached], minlength=count) > 0)
    notes = list(variables.notes)
    if unknown.any():
        notes.append(
            f"RR Lyrae are left blank for {unknown.sum():,} of the candidates, whose members lack "
            "Gaia ids or lie outside the table's cone."
        )
    columns = [pa.array(found > 0, mask=unknown), pa.array(found, mask=unknown)]
    return dict(zip(COLUMNS.names, columns, strict=True)), np.unique(ids[variable]), notes
