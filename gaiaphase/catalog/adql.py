"""The queries for stars. Only numbers and names of our own enter them."""

from collections.abc import Sequence
from dataclasses import dataclass

from gaiaphase.catalog.sky_part import SkyPart
from gaiaphase.releases import gaia_release
from gaiaphase.settings import Cuts
from gaiaphase.sky.cone import Cone
from gaiaphase.tables.stars import PARALLAX_BIAS as BIAS

IdRanges = Sequence[tuple[int, int]]
"""Start and stop of each range of `source_id` to ask for. With none, all ids are asked for."""


def table_of(release: str, column: str = "source_id") -> str:
    """The archive's table that holds a column of the stars."""
    return f"gaia{release}.{column if column in gaia_release(release).joined else 'gaia_source'}"


def rr_lyrae_table(release: str) -> str:
    """The archive's table of RR Lyrae."""
    return f"gaia{gaia_release(release).astrometry}.vari_rrlyrae"


@dataclass(frozen=True)
class StarQuery:
    """The stars of a part of the sky that pass the cuts."""

    part: SkyPart
    cuts: Cuts
    release: str
    columns: Sequence[str]
    rr_lyrae: bool = False

    def stars(self, ids: IdRanges = ()) -> str:
        """The ADQL for their columns."""
        joined = [name for name in self.columns if name in gaia_release(self.release).joined]
        names = ", ".join(f"{name[0] if name in joined else 'g'}.{name}" for name in self.columns)
        joins = "".join(
            f" LEFT OUTER JOIN {table_of(self.release, name)} AS {name[0]}"
            f" ON {name[0]}.source_id = g.source_id"
            for name in joined
        )
        return self._select(names, ids, joins)

    def count(self) -> str:
        """The ADQL for their number."""
        return self._select("COUNT(*) AS n", ())

    def census(self, ids: IdRanges, shift: int) -> str:
        """The ADQL for their number at each value of `source_id >> shift`."""
        names = f"g.source_id / {1 << shift} AS cell, COUNT(*) AS n"
        return f"{self._select(names, ids)} GROUP BY cell"

    def _select(self, names: str, ids: IdRanges, joins: str = "") -> str:
        source, cuts = f"{table_of(self.release)} AS g", self.cuts
        if self.rr_lyrae:
            source += f" JOIN {rr_lyrae_table(self.release)} AS v ON v.source_id = g.source_id"
        limit = f"{cuts.parallax_sigma} * g.parallax_error"
        far = [f"g.parallax < {limit}"]
        if BIAS in self.columns:  # As the reader subtracts it. ADQL 2.0 has no COALESCE.
            far = [f"g.parallax - g.{BIAS} < {limit}", f"(g.{BIAS} IS NULL AND {far[0]})"]
        choices = [
            [f"g.source_id BETWEEN {start} AND {stop - 1}" for start, stop in ids],
            [] if self.part.cone.whole else [_inside(self.part.cone)],
            [_inside(cap) for cap in self.part.caps],
            [f"ABS(g.pmra) < {cuts.max_pm} AND ABS(g.pmdec) < {cuts.max_pm}"],
            far,
        ]
        terms = (f"({' OR '.join(each)})" if each[1:] else each[0] for each in choices if each)
        return f"SELECT {names} FROM {source}{joins} WHERE {' AND '.join(terms)}"


def _inside(cone: Cone) -> str:
    """A circle of ADQL may be no more than a hemisphere, so a larger cone is a circle's outside."""
    small = cone.radius <= 90
    ra, dec, radius = cone if small else ((cone.ra + 180) % 360, -cone.dec, 180 - cone.radius)
    circle = f"CIRCLE('ICRS', {ra:.8f}, {dec:.8f}, {radius:.8f})"
    return f"{int(small)} = CONTAINS(POINT('ICRS', g.ra, g.dec), {circle})"
