"""The report of a search: one HTML file that holds its pictures, data and script."""

from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from gaiaphase.compute.driver import Progress
from gaiaphase.errors import GaiaphaseError, InputError, warn
from gaiaphase.folders import write_file
from gaiaphase.limits import check_count
from gaiaphase.lists.make import RunLike, held
from gaiaphase.lists.rules import KNOWN
from gaiaphase.measurement.measured import Measurements, is_measure_folder, open_measurements
from gaiaphase.pipeline.inputs import Input, Inputs
from gaiaphase.pipeline.run import Run
from gaiaphase.pipeline.store import parameters_of
from gaiaphase.references.downloads import ReferenceFolder, References
from gaiaphase.releases import caution_of
from gaiaphase.report import cards
from gaiaphase.report.candidate import draw_candidate, field_of, members_of
from gaiaphase.report.discoveries import BOUND_KINDS, Discoveries
from gaiaphase.report.histogram import plot_significance
from gaiaphase.report.rendering import index_path, panel_urls, picture_url, render
from gaiaphase.report.run_data import current_lists, searched_input
from gaiaphase.report.sky_map import plot_sky
from gaiaphase.report.stream_figure import stream_report
from gaiaphase.report.target_pages import write_target_pages

MAX_TOP = 300
"""The most candidates with a figure, each of which adds about 0.2 MB, or targets with a page."""


def write_report(
    run: RunLike | Measurements,
    *,
    top: int = 20,
    inputs: "Inputs | None" = None,
    members_only: bool = False,
    reference: ReferenceFolder = None,
    download: bool = False,
    progress: Progress | None = None,
) -> Path:
    """Write `report/index.html` in the folder of a search or of `measure`, and return its path.

    Parameters
    ----------
    run : Run, Measurements or path
        A search's lists are shown if they are of its present results; otherwise the default cuts.
        Measurements get an index, with the targets' pages beside it.
    top : int
        How many candidates get a figure: a known object at the searched position, the targets that
        may be satellites, the known dwarfs, and then the rest. As many streams do. Or how many
        measured targets get a page, the most significant first.
    inputs : paths or tables, optional
        What the run searched, for the field stars. By default the local files that it recorded.
        Measurements keep their own field stars, and take no inputs.
    members_only : bool
        Draw no field stars, which saves reading the input.
    reference : path, optional
        A folder of reference catalogues, for measurements or for a run that has no lists.
    download : bool
        Without `reference`, download the catalogues that are not cached. By default nothing is.
    progress : callable, optional
        Called with what is counted, how many are done and how many there are.

    Raises
    ------
    InputError
        If the run or an option cannot be used. An earlier report is then left as it was.
    """
    check_count("top", top, MAX_TOP)
    if members_only and inputs is not None:
        raise InputError("give either an input or members only, not both")
    references = References(reference, download=download)
    if not isinstance(run, Run | Measurements) and is_measure_folder(run):
        run = open_measurements(run)
    if isinstance(run, Measurements):
        if inputs is not None:
            raise InputError(f"{run.path}: keeps its own field stars, and so takes no --input")
        return write_target_pages(
            run, references, top=top, members_only=members_only, progress=progress
        )
    with held(run) as current:
        lists = current_lists(current, references)
        leading = (found := Discoveries.of(lists)).leading(top)
        members = members_of(lists, leading)
        sky, histogram = plot_sky(lists), plot_significance(lists)
        streams = stream_report(lists, top)
    path, problems, source = index_path(current.path), [], None
    try:
        if len(leading) and not members_only:
            source = searched_input(current, inputs)
    except GaiaphaseError as error:
        if inputs is not None:
            raise
        problems.append(f"Only members are drawn; for field stars give --input. {error}")
    shown = []
    for done, candidate_id in enumerate(leading.tolist(), 1):
        shown.append(_card(found, candidate_id, members, source, problems))
        if progress is not None:
            progress("Figures", done, len(leading))

    drawn = leading.tolist()
    html = render(
        "index.html",
        title=current.path.resolve().name,
        credits=lists.target_meta()["credits"],
        remarks=lists.target_tables.remarks,
        run=current.record,
        release=current.release,
        caution=caution_of(current.release, current.settings.method),
        selection=lists.record,
        problems=problems,
        counts={name: len(rows) for name, rows in lists.arrow().items()},
        found=found,
        satellites=sum(found.kinds[kind] for kind in BOUND_KINDS),
        all_known=not set(KNOWN) & set(lists.not_applied()),
        sky=picture_url(sky),
        histogram=picture_url(histogram),
        table=cards.candidate_table(lists, drawn),
        targets=found.target_table(drawn),
        known=found.known_table(drawn),
        cards=shown,
        streams=streams,
    )
    write_file(path, html)
    for text in (*lists.record["warnings"], *problems):
        warn(text)
    return path


def _card(
    found: Discoveries,
    candidate_id: int,
    members: pa.Table,
    source: Input | None,
    problems: list[str],
) -> dict[str, object]:
    lists, target = found.lists, found.targets.get(candidate_id)
    row, field = lists.rows.slice(candidate_id - 1, 1).to_pylist()[0], None
    own = members.filter(pc.field("candidate_id") == candidate_id)
    try:
        if source is not None:
            field = field_of(source, row)
    except GaiaphaseError as error:
        problems.append(f"Only the members of candidate {candidate_id} are drawn. {error}")
    figure = draw_candidate(lists, candidate_id, own, field)
    parameters = parameters_of(lists.run.record)
    return cards.card(row, own, target, parameters) | {"panels": panel_urls(figure)}
