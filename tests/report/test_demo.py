import pytest

from gaiaphase import GaiaphaseWarning, open_run, write_report
from gaiaphase.report.demo import SYNTHETIC, synthetic_lists
from tests.lists.support import fake_run


def test_a_synthetic_sky_is_warned_of_only_if_its_run_is_incomplete(tmp_path):
    whole, partial = (
        open_run(fake_run(tmp_path / str(pending), 180, 30, pending=0)) for pending in (0, 1)
    )
    synthetic_lists(whole)
    page = write_report(whole, top=0).read_text("utf-8")
    assert SYNTHETIC in page and 'role="alert"' not in page and "MAY HOLD" not in page
    fake_run(partial.path, 180, 30, pending=1)
    synthetic_lists(partial)
    with pytest.warns(GaiaphaseWarning) as given:
        write_report(partial.path, top=0)
    assert any("INCOMPLETE" in str(each.message) for each in given)
