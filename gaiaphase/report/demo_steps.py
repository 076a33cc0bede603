"""What the demo makes of its run for the reports: the lists, and the measurement of one dwarf."""

from gaiaphase.analysis.demo import MEASURED
from gaiaphase.folders import ScratchFolder
from gaiaphase.lists.make import build_lists, held
from gaiaphase.lists.result import Lists
from gaiaphase.lists.rules import KNOWN, Rules
from gaiaphase.lists.saving import save_lists
from gaiaphase.measurement.measured import Measurements
from gaiaphase.measurement.measuring import measure
from gaiaphase.pipeline.run import Run
from gaiaphase.references.downloads import References

SYNTHETIC = "The sky is synthetic, so no catalogue of the real one is used."


def measure_dwarf(run: Run) -> Measurements:
    """Measure a planted dwarf from its place alone, into `measured` beside the demo's run."""
    folder = run.path.parent
    return measure(folder / "sky", folder / "measured", ra=MEASURED.ra, dec=MEASURED.dec, workers=0)


def synthetic_lists(run: Run) -> Lists:
    """Make and save the lists of a synthetic sky, for which the lack of catalogues is no fault."""
    rules = Rules.load({"skip": [*KNOWN, "sagittarius", "published", "dust"]})
    # An empty folder keeps out the catalogues that the user has downloaded.
    nothing = ScratchFolder()
    with held(run) as current:
        lists = build_lists(current, rules, References(nothing.path))
        if current.complete:
            lists.record["warnings"].clear()
        lists.record["notes"] = [SYNTHETIC]
        for remarks in (lists.target_tables.remarks, lists.record["targets"]):
            remarks["warnings"], remarks["notes"] = [], []
        save_lists(lists, ())
    return lists
