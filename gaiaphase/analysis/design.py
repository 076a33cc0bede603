"""Everything that decides the rows of an injection run."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from gaiaphase.analysis.matching import Significance
from gaiaphase.analysis.sites import Site, choose_sites, synthetic_sites
from gaiaphase.errors import InputError
from gaiaphase.limits import check_count
from gaiaphase.mocks.dwarf import Dwarf
from gaiaphase.mocks.library import Ranges, draw_library
from gaiaphase.mocks.parsec import read_population
from gaiaphase.pipeline.inputs import Input, Inputs, open_input
from gaiaphase.pipeline.plan import Area
from gaiaphase.releases import DEFAULT_RELEASE, RELEASES
from gaiaphase.settings import Cuts, Settings
from gaiaphase.stellar.population import Population
from gaiaphase.tables.record import TableRecord

MAX_FIELDS = 1000
FIELDS = 28
N_OBSERVED = (3.0, 1000.0)
"""The paper's Table 1 stops at 10 stars, which a search can still find."""

RangesLike = Mapping[str, tuple[float, float]] | None


@dataclass(frozen=True)
class Design:
    """The background, the search, and the mocks. Mock `i` depends on this and on `i` alone."""

    source: Input | None
    """None for synthetic fields."""
    area: Area
    fields: int
    settings: Settings
    cut: Significance
    ranges: Ranges
    population: Population | None
    seed: int

    @classmethod
    def from_options(
        cls,
        background: "Inputs | None",
        area: Area,
        fields: int,
        settings: Settings,
        cut: Significance,
        release: str | None,
        ranges: RangesLike,
        isochrone: str | os.PathLike[str] | None,
        seed: int,
    ) -> Self:
        """Check the options and open the background."""
        fields, seed = check_count("fields", fields, MAX_FIELDS, 1), check_count("seed", seed)
        limits = _ranges(ranges or {})
        population = None if isochrone is None else read_population(isochrone)
        source, settings = None, settings.choosing(release=release)
        if background is None:
            if area.ra is not None:
                raise InputError("ra and dec: choose fields of a background, and none was given")
            synthetic = TableRecord(cuts=Cuts(), release=settings.release or DEFAULT_RELEASE)
            settings = synthetic.resolve(settings, "the synthetic background")
        elif not (settings := (source := open_input(background, settings)).settings).release:
            raise InputError(
                f"{source.names[0]}: does not say which Gaia release it is from, and the mocks' "
                f"depth depends on that; give --release, one of {', '.join(RELEASES)}"
            )
        cut = cut.resolved(settings)
        design = cls(source, area, fields, settings, cut, limits, population, seed)
        # Ranges that hold no dwarf are refused now, before a folder records them.
        design.draw_dwarf()
        return design

    def draw_dwarf(self, **place: Any) -> Dwarf:
        """One mock. `place` has further arguments of `draw_library`."""
        place |= {"release": self.settings.release, "cuts": self.settings.cuts}
        return draw_library(1, ranges=self.ranges, population=self.population, **place)[0]

    @property
    def names(self) -> list[str]:
        """What to call the background."""
        return self.source.names if self.source else ["synthetic fields"]

    def sites(self) -> list[Site]:
        """The host fields. Some may turn out to have too few stars."""
        if self.source is None:
            return synthetic_sites(self.fields, self.settings, self.seed, self.area.min_latitude)
        return choose_sites(self.source, self.area, self.fields, self.seed)

    def options(self) -> dict[str, Any]:
        """All but the settings, in the form in which they are read back from a record."""
        isochrone = "built in"
        if self.population is not None:
            points = np.round(list(vars(self.population).values()), 9)
            isochrone = hashlib.sha256(points.tobytes()).hexdigest()[:16]
        options = {
            "background": self.source.fingerprint[:16] if self.source else "synthetic",
            **asdict(self.area),
            "fields": self.fields,
            **asdict(self.cut),
            "ranges": asdict(self.ranges),
            "isochrone": isochrone,
            "seed": self.seed,
        }
        return dict(json.loads(json.dumps(options, default=float)))


def _ranges(given: Mapping[str, tuple[float, float]]) -> Ranges:
    for name, ends in given.items():
        if name not in Ranges.__dataclass_fields__:
            known = ", ".join(Ranges.__dataclass_fields__)
            raise InputError(f"ranges: {name}: is not one of {known}")
        if np.shape(ends) != (2,):
            raise InputError(f"ranges: {name}: expected a lower and an upper end, not {ends!r}")
    return Ranges(**{"n_observed": N_OBSERVED, **given})
