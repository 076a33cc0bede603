"""A worker's task: put mock dwarfs into a field one by one, search, and judge what comes back."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np
import pyarrow as pa

from gaiaphase.analysis.covered import Covered
from gaiaphase.analysis.matching import Place, Significance, best, score_names
from gaiaphase.analysis.sites import Site
from gaiaphase.arrays import Floats
from gaiaphase.detect.depth import faintness
from gaiaphase.detect.detection import Detection
from gaiaphase.detect.field import Field
from gaiaphase.detect.methods import search_fields
from gaiaphase.limits import MAX_SEED
from gaiaphase.mocks.dwarf import LIMITS, PARAMETER_UNITS, Dwarf, draw_dwarf
from gaiaphase.mocks.galaxy import reddening
from gaiaphase.mocks.host import MIN_STARS, Host
from gaiaphase.pipeline import schema
from gaiaphase.sky.frames import GALACTIC_AXES
from gaiaphase.sky.projection import deproject, unit_vectors
from gaiaphase.sky.tiling import FIELDS, HALF_WIDTH
from gaiaphase.stellar.population import Population
from gaiaphase.tables.stars import apply_cuts, make_schema
from gaiaphase.wavelet.backend import CPU, Backend, BackendName, get_backend

OWN_RADIUS = 2 / np.sqrt(FIELDS) / HALF_WIDTH
"""Of a disc as large as a field's share of the sky (0.63°), in the units of the field's points."""
MIN_OWN_STARS = 3
"""A detection is not the mock unless it holds this many of its stars."""

MOCK_UNITS: dict[str, str] = PARAMETER_UNITS | dict.fromkeys(("l", "b", "offset"), "deg")
MOCK_UNITS |= {"motion_offset": "mas / yr", "ebv": "mag"}

Row = dict[str, float | int | bool]


class HostField:
    """A field's own stars, prepared to take one mock after another."""

    def __init__(self, site: Site, scale: int = 2) -> None:
        self.site, self._stars, self._wider = site, site.stars(scale), dict[int, SearchedField]()
        self.field = site.cut_out(self._stars, scale)
        self.release = site.settings.release
        self._covered = Covered(self.field)

    @property
    def usable(self) -> bool:
        """Whether it has stars enough to lend errors, and room for mocks near its middle."""
        return len(self.field) >= MIN_STARS and len(self._places(np.random.default_rng(0))) > 10

    @property
    def density(self) -> float:
        """The stars that a whole field like this one would hold."""
        return len(self.field) / self.field.coverage

    @cached_property
    def ebv(self) -> float:
        """The median reddening of the stars, or else that of a flat layer of dust."""
        values = self.field.column("ebv")
        if np.isfinite(values).any():
            return float(np.clip(np.nanmedian(values), 0, 3))
        return float(reddening(unit_vectors(self.site.ra, self.site.dec) @ GALACTIC_AXES[2]))

    def draw_centre(self, rng: np.random.Generator) -> tuple[float, float]:
        """RA and Dec of a covered point for which this field would be the nearest of a tiling."""
        while not len(places := self._places(rng)):
            pass
        x, y = places[0] * HALF_WIDTH
        ra, dec = deproject(x, y, self.site.ra, self.site.dec)
        return float(ra), float(dec)

    def with_dwarf(
        self, dwarf: Dwarf, rng: np.random.Generator, population: Population | None = None
    ) -> Field:
        """The field with the dwarf's stars after its own. They have only the host's columns."""
        return self.with_stars(self.draw(dwarf, rng, population))

    def draw(
        self, dwarf: Dwarf, rng: np.random.Generator, population: Population | None
    ) -> pa.Table:
        """The stars of a dwarf here that pass the cuts."""
        drawn = draw_dwarf(
            dwarf, rng, release=self.release, host=self._lender, ebv=self.ebv, population=population
        )
        return apply_cuts(drawn, self.site.settings.cuts)[0]

    def wider(self, scale: int, backend: Backend) -> "SearchedField":
        """The wide field round it, and what a search finds there."""
        if scale not in self._wider:
            host = HostField(self.site, scale)
            self._wider[scale] = host, search_fields([host.field], backend)[0]
        return self._wider[scale]

    def with_stars(self, drawn: pa.Table) -> Field:
        """The field with those of some more stars that the input would have listed."""
        own = self.field
        mock = self.site.cut_out(drawn, own.scale)
        # Many tables were cut at a fixed parallax, which shows as their highest.
        parallax = self._columns["parallax"][0]
        listed = mock.column("parallax") <= (parallax.max() if np.ptp(parallax) else np.inf)
        if own.zoom > 1:
            deepest = faintness(own.columns, own.settings).max()
            listed &= faintness(mock.columns, own.settings)[mock.rows] <= deepest
        kept = np.flatnonzero(listed & self._covered(mock.points[:, :2]))
        columns = {}
        for name, (values, stand_in) in self._columns.items():
            if name in mock.columns and np.isfinite(stand_in):
                columns[name] = np.concatenate([values, mock.column(name, kept)])
            else:
                columns[name] = np.concatenate([values, np.full(len(kept), stand_in)])
        points = np.concatenate([own.points.T, mock.points[kept].T], axis=1).T
        return replace(own, rows=np.arange(len(points)), points=points, columns=columns)

    @cached_property
    def _lender(self) -> Host | None:
        if self.site.batch is None:
            return None
        return Host.from_stars(self._stars, self.site.ra, self.site.dec, self.release)

    @cached_property
    def _columns(self) -> dict[str, tuple[Floats, float]]:
        """Each column, and its usual value: NaN if most of the stars lack it."""
        columns = {}
        for name in self.field.columns:
            values = self.field.column(name)
            known = values[np.isfinite(values)]
            usual = float(np.median(known)) if 2 * len(known) >= len(values) else np.nan
            columns[name] = values, usual
        return columns

    def _places(self, rng: np.random.Generator) -> Floats:
        turn = np.exp(2j * np.pi * rng.random(2000)) * OWN_RADIUS * np.sqrt(rng.random(2000))
        points = np.column_stack([turn.real, turn.imag])
        return points[self._covered(points)]


SearchedField = tuple[HostField, Sequence[Detection]]


@dataclass(frozen=True)
class Injection:
    """A host field, and what a search finds in it without any mock."""

    host: HostField
    before: Sequence[Detection]
    cut: Significance
    backend: Backend = CPU
    population: Population | None = None

    def run(self, dwarf: Dwarf, rng: np.random.Generator) -> Row:
        """Inject and search; return the mock's row, without its id, from its best scale."""
        drawn, rows = self.host.draw(dwarf, rng, self.population), []
        for scale in self.host.site.scales_for(dwarf.angular_size):
            trial = self
            if scale > 2:
                host, before = self.host.wider(scale, self.backend)
                if host.field.is_empty:
                    continue
                trial = replace(self, host=host, before=before)
            field = trial.host.with_stars(drawn)
            rows.append(trial.judge(dwarf, field, search_fields([field], self.backend)[0]))
        row = max(rows, key=lambda row: (row["recovered"], row["detected"], row.get("ts", 0)))
        about = {"field_id": self.host.site.number, "density": self.host.density}
        return {**about, "ebv": self.host.ebv, **asdict(dwarf), **row}

    def judge(self, dwarf: Dwarf, field: Field, after: Sequence[Detection]) -> Row:
        """What became of a dwarf, given the detections of the field that holds it."""
        method, first = field.settings.method, len(self.host.field)
        score, n_observed = schema.SCORE[method], len(field) - first
        place = Place(dwarf.ra, dwarf.dec, dwarf.pmra, dwarf.pmdec, dwarf.angular_size)
        earlier = place.matches(self.before)
        chance = any(self.cut.passes(each.figures) for each in earlier)
        before = max((each.figures[score] for each in earlier), default=np.nan)
        row: Row = {"n_observed": n_observed, "chance": chance, "score_before": before}

        matches = [d for d in place.matches(after) if (d.members >= first).sum() >= MIN_OWN_STARS]
        found = best(matches, self.cut, method)
        # A mock that adds less than was there has only lifted noise over a threshold.
        if found is None or before >= found.figures[score] / 2:
            return row | {"detected": False, "recovered": False, "n_stars": 0}
        members = found.members
        if found.probability is not None:
            members = members[found.probability >= 0.5]
        own = int((members >= first).sum())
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
    cut: Significance
    library: Callable[..., list[Dwarf]]
    """`draw_library`, with the ranges, population and cuts of the run."""
    population: Population | None
    seed: int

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


def search_host(site: Site, backend: BackendName) -> SearchedHost | None:
    """A field's figures and its own detections; None if it cannot take mocks."""
    if not (host := host_field(site)).usable:
        return None
    row: Row = {"n_stars": len(host.field), "coverage": host.field.coverage}
    row |= {"density": host.density, "ebv": host.ebv}
    return site, row, search_fields([host.field], get_backend(backend))[0]


def run_task(task: MockTask, backend: BackendName) -> pa.Table:
    """The rows of a task's mocks."""
    host, settings, rows = host_field(task.site), task.site.settings, []
    trial = Injection(host, task.before, task.cut, get_backend(backend), task.population)
    library: Callable[..., list[Dwarf]] = partial(task.library, release=host.release, ebv=host.ebv)
    for number in task.ids:
        rng = np.random.default_rng([task.seed, 2, number])
        ra, dec = host.draw_centre(rng)
        place = {"seed": int(rng.integers(MAX_SEED)), "ra": ra, "dec": dec, "radius": 0}
        [dwarf] = library(1, **place)
        rows.append({"mock_id": number, **trial.run(dwarf, rng)})
    return pa.Table.from_pylist(rows, mock_schema(settings.method))
