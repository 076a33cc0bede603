"""Which candidates have an RR Lyrae star among their members."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Bools, Ints
from gaiaphase.errors import InputError
from gaiaphase.pipeline.run import Run
from gaiaphase.releases import RELEASES, same_astrometry
from gaiaphase.settings import Cuts
from gaiaphase.sky.cone import Cone
from gaiaphase.sky.projection import separation
from gaiaphase.tables.columns.ids import exact_ids
from gaiaphase.tables.columns.values import as_text
from gaiaphase.tables.reading import TableSource, iter_columns, origin_of, table_record
from gaiaphase.tables.stars import floats

COLUMNS = pa.schema([("rr_lyrae", pa.bool_()), ("n_rr_lyrae", pa.int64())])


@dataclass(frozen=True)
class Variables:
    """The ids of a table of RR Lyrae."""

    ids: Ints
    cones: tuple[Cone, ...]
    """The area that the table covers, if it records one."""
    notes: list[str]

    def among(self, stars: pa.Table) -> tuple[Bools, Bools]:
        """Which stars are RR Lyrae, and which have a Gaia id and lie where the table reaches."""
        ids = stars["source_id"].to_numpy()
        inside = np.full(len(ids), not self.cones or self.cones[0].radius == 180)
        for cone in self.cones if not inside.all() else ():
            apart = separation(floats(stars, "ra"), floats(stars, "dec"), cone.ra, cone.dec)
            inside |= apart <= cone.radius
        return np.isin(ids, self.ids) & (ids >= 0), inside & (ids >= 0)


def read_variables(source: TableSource, release: str | None, cuts: Cuts) -> Variables:
    """Read a table of RR Lyrae, and refuse it unless it fits a run of this release and cuts."""
    origin, parts, named = origin_of(source), [], None
    for part in iter_columns(source, ["source_id"]):
        values, _, name, _ = part["source_id"]
        column = (as_text(values) if values.type == pa.string() else values).drop_null()
        named = named or re.search("|".join(RELEASES), f"{name} {column[:1].to_pylist()}".lower())
        ids, problem = exact_ids(column)
        if problem:
            raise InputError(
                f"{origin}: {problem}; save them again as 64-bit integers, not floating-point"
            )
        parts.append(ids)
    if not len(ids := np.concatenate(parts)):
        raise InputError(f"{origin}: has no rows with a source id")
    record = table_record(source)
    theirs, ours = record.release or (named[0] if named else None), release
    notes = []
    if not theirs or not ours:
        notes.append(
            f"The Gaia release of {'the run' if theirs else origin} is not recorded. Ids differ "
            "between DR2 and DR3, and may in DR4: make sure that the run and the RR Lyrae are "
            "from the same one."
        )
    elif not same_astrometry(theirs, ours):
        raise InputError(
            f"{origin}: has the ids of {theirs.upper()}, but the run has those of {ours.upper()}; "
            f"get the right table with gaiaphase fetch --rr-lyrae --release {ours}"
        )
    if record.cuts and (
        record.cuts.max_pm < cuts.max_pm or record.cuts.parallax_sigma < cuts.parallax_sigma
    ):
        raise InputError(f"{origin}: has tighter cuts than the run; fetch it with the run's cuts")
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
