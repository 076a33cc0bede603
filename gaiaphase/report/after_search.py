"""What `search --report` does once the search has ended."""

from gaiaphase.lists.make import held, make_lists
from gaiaphase.lists.result import Lists
from gaiaphase.lists.rules import Rules
from gaiaphase.lists.saving import saved_lists
from gaiaphase.pipeline.run import Run
from gaiaphase.references.downloads import ReferenceFolder


def default_lists(run: Run, reference: ReferenceFolder = None, *, offline: bool = False) -> Lists:
    """Make and save the lists by the default cuts, unless the user has made current ones by others.

    Lists by the default cuts are made again, since a catalogue that they lacked may be there now.
    """
    with held(run) as current:
        lists = saved_lists(current)
    if lists is not None:
        extras = lists.record["confirmed_with"], lists.record["rr_lyrae"]
        if extras != (None, None) or Rules.load(lists.record["rules"]) != Rules():
            return lists
    return make_lists(run, reference=reference, offline=offline)
