"""A worker's task: put mock dwarfs into a field one by one, search, and judge what comes back."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from gaiaphase.analysis.design import Design
from gaiaphase.analysis.matching import Place, Significance, best, score_names
from gaiaphase.analysis.sites import Site
from gaiaphase.arrays import Floats, Ints
from gaiaphase.detect.detection import Detection
from gaiaphase.detect.field import Field
from gaiaphase.limits import MAX_SEED
from gaiaphase.mocks.dwarf import LIMITS, PARAMETER_UNITS, Dwarf, draw_dwarf
from gaiaphase.mocks.galaxy import FLAT_LAW, reddening
from gaiaphase.mocks.host import MIN_STARS, Host
from gaiaphase.pipeline import schema
from gaiaphase.pipeline.loading import Piece, cut_field, table_of
from gaiaphase.pipeline.position import search_position
from gaiaphase.sky.coverage import Covered
from gaiaphase.sky.frames import GALACTIC_AXES, galactic
from gaiaphase.sky.projection import deproject, project, unit_vectors
from gaiaphase.sky.tiling import FIELDS, HALF_WIDTH, half_width
from gaiaphase.stellar.population import Population
from gaiaphase.tables.stars import apply_cuts, floats, make_schema
from gaiaphase.wavelet.backend import BackendName

OWN_RADIUS = 2 / np.sqrt(FIELDS) / HALF_WIDTH
"""Of a disc as large as a field's share of the sky (0.63°), in the units of the field's points."""
MIN_OWN_STARS = 3
"""Tuned by judgement, on no benchmark: a candidate is not the mock unless it holds this many of its
stars."""
FIRST_MOCK_ID = 2**63 - 2**32
"""The ids of a mock's stars begin here, above all of Gaia's."""

MOCK_UNITS: dict[str, str] = PARAMETER_UNITS | dict.fromkeys(("l", "b", "offset"), "deg")
MOCK_UNITS |= {"motion_offset": "mas / yr", "ebv": "mag"}

Row = dict[str, float | int | bool]


class HostField:
    """The stars round a site, prepared to take one mock after another."""

    def __init__(self, site: Site) -> None:
        self.site, self.release, self._sky = site, site.settings.release, site.sky()
        self._planned = {scale: self._sky(site.ra, site.dec, scale) for scale in site.scales}
        self.field = self._planned[2]
        self._covered = Covered(self.field.points, self.field.coverage)

    @property
    def usable(self) -> bool:
        """Whether it has stars enough to lend errors, and room for mocks near its middle."""
        return len(self.field) >= MIN_STARS and len(self._places(np.random.default_rng(0))) > 10

    @property
    def density(self) -> float:
        """The stars that a whole field like this one would hold."""
        return len(self.field) / self.field.coverage

    @cached_property
    def dust(self) -> dict[str, Any]:
        """Options of `draw_dwarf`: the stars' median reddening, or else a flat layer of dust."""
        if np.isfinite(values := self.field.column("ebv")).any():
            return {"ebv": float(np.clip(np.nanmedian(values), 0, 3))}
        sin_b = unit_vectors(self.site.ra, self.site.dec) @ GALACTIC_AXES[2]
        return {"ebv": float(reddening(sin_b)), "passbands": FLAT_LAW}

    def draw_centre(self, rng: np.random.Generator) -> tuple[float, float]:
        """RA and Dec of a covered point for which this field would be the nearest of a tiling."""
        while not len(places := self._places(rng)):
            pass
        x, y = places[0] * HALF_WIDTH
        ra, dec = deproject(x, y, self.site.ra, self.site.dec)
        return float(ra), float(dec)

    def draw(
        self, dwarf: Dwarf, rng: np.random.Generator, population: Population | None = None
    ) -> pa.Table:
        """The stars of a dwarf that the input would have listed, with only the input's columns."""
        drawn = draw_dwarf(
            dwarf, rng, release=self.release, host=self._lender, population=population, **self.dust
        )
        drawn = apply_cuts(drawn, self.site.settings.cuts)[0]
        # Many tables were cut at a fixed parallax, which shows as their highest.
        parallax = self.field.column("parallax")
        listed = floats(drawn, "parallax") <= (parallax.max() if np.ptp(parallax) else np.inf)
        vectors = unit_vectors(floats(drawn, "ra"), floats(drawn, "dec"))
        places = np.transpose(project(vectors, self.site.ra, self.site.dec))
        covered = np.zeros(len(drawn), dtype=bool)
        for scale, covers in self._outlines:
            inside = np.abs(points := places / half_width(scale)).max(axis=1) < 1
            covered[inside] = covers(points[inside])
        drawn = drawn.filter(listed & covered)
        columns = [pa.array(FIRST_MOCK_ID + np.arange(len(drawn)))]
        for name, usual in self._usual.items():
            given = name in drawn.column_names and np.isfinite(usual)
            values = floats(drawn, name) if given else np.full(len(drawn), usual)
            columns.append(pa.array(values, from_pandas=True))
        return pa.table(columns, ["source_id", *self._usual]).cast(table_of(self.field).schema)

    def search(
        self, added: pa.Table | None = None, backend: BackendName = "cpu"
    ) -> list[Detection]:
        """The candidates that a search of this position gives, with some more stars or without."""
        site = self.site

        def cut_out(ra: float, dec: float, scale: int, *, deep: bool = False) -> Field:
            is_planned = (ra, dec, deep) == (site.ra, site.dec, False)
            own = self._planned[scale] if is_planned else self._sky(ra, dec, scale, deep=deep)
            if added is None:
                return own
            pieces = map(Piece.of, (table_of(own), added))
            return cut_field(pieces, ra, dec, scale, site.settings, deep=deep)

        return search_position(cut_out, site.ra, site.dec, site.scales, backend).candidates

    @cached_property
    def _outlines(self) -> list[tuple[int, Covered]]:
        """What the input covers at each scale, widest first, so that the finest has the last word.

        The last fits of a 2° field reach twice as far as the field does.
        """
        fields = dict(self._planned)
        if self.site.settings.method == "likelihood":
            fields[4] = self._sky(self.site.ra, self.site.dec, 4, deep=True)
        widest_first = sorted(fields.items(), reverse=True)
        return [(scale, Covered(each.points, each.coverage)) for scale, each in widest_first]

    @cached_property
    def _lender(self) -> Host | None:
        if not self.site.batches:
            return None
        return Host.from_stars(table_of(self.field), self.site.ra, self.site.dec, self.release)

    @cached_property
    def _usual(self) -> dict[str, float]:
        """Each column's median: NaN if most of the stars lack it.

        The excess factor is left out too. What is clean depends on a star's colour and magnitude,
        so the field's median would mark a mock's bright and blue stars as blends.
        """
        columns = {}
        for name in self.field.columns:
            values = self.field.column(name)
            known = values[np.isfinite(values)]
            columns[name] = float(np.median(known)) if 2 * len(known) >= len(values) else np.nan
        return columns | dict.fromkeys(columns.keys() & {"phot_bp_rp_excess_factor"}, np.nan)

    def _places(self, rng: np.random.Generator) -> Floats:
        turn = np.exp(2j * np.pi * rng.random(2000)) * OWN_RADIUS * np.sqrt(rng.random(2000))
        points = np.column_stack([turn.real, turn.imag])
        return points[self._covered(points)]


@dataclass(frozen=True)
class Injection:
    """A host field, and what a search finds in it without any mock."""

    host: HostField
    before: Sequence[Detection]
    cut: Significance
    backend: BackendName = "cpu"
    population: Population | None = None

    def run(self, dwarf: Dwarf, rng: np.random.Generator) -> Row:
        """Inject and search; return the mock's row, without its id."""
        added = self.host.draw(dwarf, rng, self.population)
        row = self.judge(dwarf, len(added), self.host.search(added, self.backend))
        about = {"field_id": self.host.site.number, "density": self.host.density}
        return {**about, "ebv": self.host.dust["ebv"], **asdict(dwarf), **row}

    def judge(self, dwarf: Dwarf, n_observed: int, after: Sequence[Detection]) -> Row:
        """What became of a dwarf, given the candidates of a search with its stars."""
        score = schema.SCORE[method := self.host.site.settings.method]
        place = Place(dwarf.ra, dwarf.dec, dwarf.pmra, dwarf.pmdec, dwarf.angular_size)
        earlier = place.matches(self.before)
        chance = any(self.cut.passes(each.figures) for each in earlier)
        before = max((each.figures[score] for each in earlier), default=np.nan)
        row: Row = {"n_observed": n_observed, "chance": chance, "score_before": before}

        matches = [d for d in place.matches(after) if _own(d.members) >= MIN_OWN_STARS]
        found = best(matches, self.cut, method)
        # A mock that adds less than was there has only lifted noise over a threshold.
        if found is None or before >= found.figures[score] / 2:
            return row | {"detected": False, "recovered": False, "n_stars": 0}
        members = found.members
        if found.probability is not None:
            members = members[found.probability >= 0.5]
        own = _own(members)
        offset, motion_offset = place.offsets([found])
        return row | {
            "detected": True,
            "recovered": self.cut.passes(found.figures) and not chance,
            **{name: found.figures[name] for name in score_names(method)},
            "n_stars": len(members),
            "completeness": own / n_observed,
            "purity": own / len(members) if len(members) else np.nan,
            "offset": offset[0],
            "motion_offset": motion_offset[0],
        }


def _own(ids: Ints) -> int:
    return int((ids >= FIRST_MOCK_ID).sum())


def mock_schema(method: str) -> pa.Schema:
    """The columns of `mocks.parquet`."""
    return make_schema(
        f"mock_id:int64 field_id:int64 density ebv {' '.join(LIMITS)} n_observed:int64 "
        f"recovered:bool detected:bool chance:bool {' '.join(score_names(method))} n_stars:int64 "
        "score_before completeness purity offset motion_offset"
    )


@dataclass(frozen=True)
class MockTask:
    """Some mocks of one field, and what was found there without them."""

    site: Site
    before: list[Detection]
    ids: list[int]
    design: Design
    """Without its `source`, since the site has the stars."""

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def label(self) -> str:
        """Names the task if it fails."""
        return f"field {self.site.number}"


@lru_cache(maxsize=2)
def host_field(site: Site) -> HostField:
    """Tasks come field by field, so a worker reads each field once."""
    return HostField(site)


SearchedHost = tuple[Site, Row, list[Detection]]


def search_host(site: Site, cut: Significance, backend: BackendName) -> SearchedHost | None:
    """A field's row of `fields.ecsv` and its own candidates; None if it cannot take mocks."""
    if not (host := host_field(site)).usable:
        return None
    found, (longitude, latitude) = host.search(backend=backend), galactic(site.ra, site.dec)
    row: Row = {"field_id": site.number, "ra": site.ra, "dec": site.dec}
    row |= {"l": float(longitude), "b": float(latitude), "n_stars": len(host.field)}
    row |= {"coverage": host.field.coverage, "density": host.density, "ebv": host.dust["ebv"]}
    return site, row | {"n_significant": sum(cut.passes(d.figures) for d in found)}, found


def run_task(task: MockTask, backend: BackendName) -> pa.Table:
    """The rows of a task's mocks."""
    host, design, rows = host_field(task.site), task.design, []
    trial = Injection(host, task.before, design.cut, backend, design.population)
    for number in task.ids:
        rng = np.random.default_rng([design.seed, 2, number])
        (ra, dec), seed = host.draw_centre(rng), int(rng.integers(MAX_SEED))
        dwarf = design.draw_dwarf(seed=seed, ra=ra, dec=dec, radius=0, **host.dust)
        rows.append({"mock_id": number, **trial.run(dwarf, rng)})
    return pa.Table.from_pylist(rows, mock_schema(design.settings.method))
