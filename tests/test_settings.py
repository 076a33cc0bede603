import pytest

from gaiaphase import InputError, Settings
from gaiaphase.cli.options import load_settings


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_flags_override_the_file(tmp_path, encoding):
    path = tmp_path / "run.toml"
    path.write_text("[filter]\r\nbins = 64\r\nfactor = 10\r\n", encoding=encoding)
    settings = load_settings(path, ["filter.factor=50", "filter.layout=authors"], ["pmra=mu"])
    assert (settings.filter.bins, settings.filter.factor) == (64, 50)
    assert (settings.filter.layout, settings.columns) == ("authors", {"pmra": "mu"})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[filter]\nbin = 64", "filter.bin: no such setting"),
        ("[filter]\nbins = 4000", "filter.bins: .* 128, not 4000"),
        ("[filter]\nscales = [4]", "filter.scales: must lie between 0 and levels - 1"),
        ("[filter]\nwavelets = ['morl']", "filter.wavelets: 'morl'"),
        ("[cuts]\nmax_pm = nan", "cuts.max_pm"),
        ("[detection]\npeak_threshold = 3", "detection.peak_threshold: must not be below"),
        ("bins: 64", "is not valid TOML"),
    ],
)
def test_a_bad_file_is_refused_with_its_name_and_the_cause(tmp_path, text, message):
    (tmp_path / "run.toml").write_text(text)
    with pytest.raises(InputError, match=f"run.toml: {message}"):
        Settings.load(tmp_path / "run.toml")
