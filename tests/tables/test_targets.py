"""Lists of targets as people publish them. Astropy is the oracle for frames and units."""

import logging

import astropy.units as u
import numpy as np
import pyarrow as pa
import pytest
from astropy.coordinates import FK4, FK5, Distance, SkyCoord
from astropy.io import fits
from astropy.table import QTable, Table

from gaiaphase import GaiaphaseWarning, InputError
from gaiaphase.lists.rr_lyrae import read_variables
from gaiaphase.settings import Cuts
from gaiaphase.tables.columns.targets import read_targets
from gaiaphase.tables.reading import iter_columns, read_tables
from tests.tables.samples import lines, sample, saved

PLACE = SkyCoord(150.5, -0.25, unit="deg")
HERE = {"ra": 150.5, "dec": -0.25}
FRAMES = {"B1950": FK4(), "B1900": FK4(equinox="B1900"), "J1975": FK5(equinox="J1975")}


@pytest.fixture
def read(tmp_path):
    def rows(content):
        if isinstance(content, str | bytes):
            data = content.encode() if isinstance(content, str) else content
            (content := tmp_path / "list").write_bytes(data)
        return read_targets(content, 100)

    return rows


def assert_one(rows, **expected):
    [row] = rows
    assert (row.name, row.fault) == ("Leo 9", None)
    assert row.values == pytest.approx(HERE | expected, abs=2e-5)


def degrees(frame):
    place = PLACE.transform_to(frame).spherical
    return f"{place.lon.deg:.7f},{place.lat.deg:.7f}"


OLD = degrees(FK4())
POSITIONS = [
    f"name,RAB1950,DEB1950\nLeo 9,{OLD}",
    f"name,RA_1950,Dec_1950\nLeo 9,{OLD}",
    f"name,ra_fk4,dec_fk4\nLeo 9,{OLD}",
    f"name,alpha (1950.0),delta (1950.0)\nLeo 9,{OLD}",
    f'name,"RA (deg, B1950)","Dec (deg, B1950)"\nLeo 9,{OLD}',
    f"name,ra,dec\n,(B1950),(B1950)\n,(deg),(deg)\n(1),(2),(3)\nLeo 9,{OLD}",
    f"# Coordinates for equinox 1950\nname,ra,dec\nLeo 9,{OLD}",
    f"name,ra,dec\nLeo 9,{OLD}\n\nNote. Positions are B1950,\nfrom the plates.",
    f"name,ra,dec,epoch\nLeo 9,{OLD},1950.0",
    f"name,ra,dec,equinox\nLeo 9,{degrees(FRAMES['J1975'])},J1975",
    f"name,RA (B1900),Dec (B1900)\nLeo 9,{degrees(FRAMES['B1900'])}",
    f"name,GLON,GLAT\nLeo 9,{degrees('galactic')}",
    f"name,ra,dec,frame\nLeo 9,{degrees('galactic')},galactic",
    f"name,RA (B1950),Dec (B1950),RA (J2000),Dec (J2000)\nLeo 9,1.0,2.0,{degrees('icrs')}",
    "# From Smith (1950) and Jones et al. 1900, near J1950+2010\nname,ra,dec\nLeo 9,150.5,-0.25",
    "name,ra,dec,epoch\nLeo 9,150.5,-0.25,2023.4",
    "name,RA_J2016,DE_J2016\nLeo 9,150.5,-0.25",
    "name,α2000,δ2000\nLeo 9,10h02m00s,-0d15m00s",
    "name,RA (J2000) [h:m:s],Dec (J2000) [d:m:s]\nLeo 9,10:02:00,-00:15:00",
    "name,ra_hours,dec_deg\nLeo 9,10.03333333,-0.25",
    "name,ra,dec\nLeo 9,10 02.0,-00 15",
    "name,ra,dec\nLeo 9,150.5°,−0.25°",
    "name,ra_h,ra_m,ra_s,dec_d,dec_m,dec_s\nLeo 9,10,2,0,-00,15,0",
    "name,coordinates\nLeo 9,10:02:00-00:15:00",
    'name,coords\nLeo 9,"150.5, -0.25"',
    "name ra dec\nLeo 9 10 02 00.0 -00 15 00  # new",
    "name,ra,dec\nLeo 9,10ʰ02ᵐ00ˢ,−0°15′00″",
    "Galaxy Name   RA J2000    Dec J2000\nLeo 9         10:02:00    -00:15:00\n",
    "name\tra\tdec\t\nLeo 9\t150.5\t-0.25\t\n\nNotes.\n^a From 3 plates.\n",
    "ra dec name\n150.5 -0.25 Leo 9",
    "# name type ra dec\nLeo 9 dSph 150.5 -0.25",
    '"name" "ra" "dec"\n"1" "Leo 9" 150.5 -0.25',
    f"# Coordinates (1950)\nname,ra,dec\nLeo 9,{OLD}",
    f"# 1950.0 positions\nname,ra,dec\nLeo 9,{OLD}",
    f"name,ra,dec\nLeo 9,{OLD}\n\nNotes.\na From the plates, for B1950.",
    f"name,ra,dec,coordsys\nLeo 9,{OLD},FK4",
    f"name,ra,dec,system\nLeo 9,{OLD},B1950",
    f"name,ra,dec,equinox,frame\nLeo 9,{degrees('galactic')},,galactic",
    f"name,RA (1975),Dec (1975)\nLeo 9,{degrees(FK4(equinox='B1975'))}",
    f"# Galactic coordinates\nname,lon,lat\nLeo 9,{degrees('galactic')}",
    "# Galactic coordinates are given too\nname,ra,dec,l,b\nLeo 9,150.5,-0.25,1,2",
    "# Positions are J2000, precessed from B1950\nname,ra,dec\nLeo 9,150.5,-0.25",
    "name,ra,dec,equinox,epoch\nLeo 9,150.5,-0.25,2000,1950",
    "name,ra,dec,system\nLeo 9,150.5,-0.25,NGC 1900",
    "# RA in decimal hours, Dec in degrees\nname,ra,dec\nLeo 9,10.03333333,-0.25",
    f"# ra, dec in radians\nname,ra,dec\nLeo 9,{PLACE.ra.rad},{PLACE.dec.rad}",
    f"name,ra,dec\n,radians,radians\nLeo 9,{PLACE.ra.rad},{PLACE.dec.rad}",
    "# RA in hours, minutes and seconds, as degrees\nname,ra,dec\nLeo 9,150.5,-0.25",
    "name,ra,dec,ra_unit\nLeo 9,10.03333333,-0.25,hourangle",
    "name,RA (h),Dec (d)\nLeo 9,10.03333333,-0.25",
    "Cluster Name,RA (decimal degrees),Dec (deg.)\nLeo 9,150.5,-0.25",
    ",obj_ra,obj_dec\nLeo 9,150.5,-0.25",
    "name,RAh,RAm,DE-,DEd,DEm\nLeo 9,10,2.0,-,0,15",
    "name,RAh,RAm,RAs,sign,DEd,DEm,DEs\nLeo 9,10,2,0,-,0,15,0",
    "name,RA (hhmmss),Dec (ddmmss)\nLeo 9,100200.0,-001500",
    "name,ra,dec\nLeo 9,10h02m00s.0,00:15:00 S",
    "name,ra,dec\nLeo 9,150.5d,‐ 0.25 # new",
    'name,coords\nLeo 9,"(150.5, -0.25)"',
    'name, ra, dec\n\'Leo 9\', "150.5", "-0.25"',
    "name,ra,dec,notes\nLeo 9,150.5,-0.25,faint, diffuse\n",
    "name RA(h m s) Dec(d m s) notes\nLeo 9 10 02 00 -00 15 00 faint and diffuse",
    "\\hline\nname & ra & dec \\\\\n\\object{Leo 9}$^{1}$ & 150.5 & \\textminus0.25 \\\\\n",
    "name & ra & dec \\\\\n\\multicolumn{3}{c}{New} \\\\\nLeo 9 & \\ra{10}{2}{0} & -0.25 \\\\\n",
]


@pytest.mark.parametrize("text", POSITIONS)
def test_positions_however_they_are_written(read, text):
    assert_one(read(text))


@pytest.mark.parametrize("kind", ["memory", "ascii.ecsv", "fits", "parquet", "hdf5"])
@pytest.mark.parametrize("frame", [*FRAMES.values(), "icrs", "galactic"], ids=str)
def test_a_skycoord_keeps_its_frame(read, tmp_path, kind, frame):
    place = SkyCoord([PLACE]).transform_to(frame)
    for table in (QTable({"place": place}), place.to_table()):
        table["name"] = ["Leo 9"]
        if kind == "fits" and table.meta:  # FITS cannot hold an equinox that is a Time.
            continue
        options = {"path": "t", "serialize_meta": True} if kind == "hdf5" else {}
        if kind != "memory":
            table.meta.pop("obstime", None)
            table.write(table := tmp_path / "list", format=kind, overwrite=True, **options)
        assert_one(read(table))


def test_frames_in_the_metadata_of_fits_votable_and_cds(read, tmp_path):
    ra, dec = map(float, OLD.split(","))
    table = Table({"name": ["Leo 9"], "RA": [ra] * u.deg, "Dec": [dec] * u.deg})
    for cards in ({"EQUINOX": 1950.0}, {"RADESYS": "FK4"}):
        (hdu := fits.table_to_hdu(table)).header.update(cards)
        hdu.writeto(tmp_path / "list.fits", overwrite=True)
        assert_one(read(tmp_path / "list.fits"))
    system = '<COOSYS ID="old" system="eq_FK4" equinox="B1950"/><TABLE>'
    votable = saved(table, "votable").decode().replace("<TABLE>", system)
    assert_one(read(votable))
    assert_one(read(votable.replace('unit="deg"', 'unit="deg" ref="old"')))
    table["RA"].description = "Right ascension (1950)"
    assert_one(read(saved(table, "ascii.mrt")))


SIZE = {"r_half": 2, "r_half_error": 0.25}
FAR = {"distance": 100}
PHYSICAL = (2 * u.arcmin * 100 * u.kpc).to_value(u.pc, u.dimensionless_angles())
PRIORS = [
    ("rh_arcsec,rh_err\n120,15", SIZE),
    ("rh_arcsec,rh_arcsec_err\n120,15", SIZE),
    ("r_h (''),e_r_h (')\n120,0.25", SIZE),
    ("r_h [″],err\n120,15", SIZE),
    ("rhalf,rhalf_em,rhalf_ep\n2,0.2,0.3", SIZE),
    ("rh,e_rh,E_rh\n2,-0.2,0.3", SIZE),
    ("r_h,e_r_h,a_h,e_a_h\n1,0.1,2,0.25", SIZE),
    ("r_eff (arcsec)\n120+/-15", SIZE),
    ("r_half\n$2.0^{+0.3}_{-0.2}$", SIZE),
    ("r_half\n2.0 +0.3 −0.2", SIZE),
    ("r_half\n120 ± 15 arcsec", SIZE),
    ("r_half\n120''", {"r_half": 2}),
    ("r_half,unit\n120,arcsec", {"r_half": 2}),
    ('rh"\n120', {"r_half": 2}),
    ("r_h（arcsec）,dist in pc\n120^a,1e5", {"r_half": 2} | FAR),
    ("r_half\n~2", {"r_half": 2}),
    ("r_eff,d,mu\n120,100,27", {}),
    ("l_rh,rh\n<,2", {}),
    ("rh,dist\n\\nodata,>80", {}),
    (f"rh_pc,e_rh_pc,dist\n{PHYSICAL},{PHYSICAL / 8},100", SIZE | FAR),
    (f"r_h (kpc),(m-M)_0\n{PHYSICAL / 1000},20", {"r_half": 2} | FAR),
    ("r_h (pc),r_h (arcmin)\n1,2", {"r_half": 2}),
    ("D (Mpc)\n0.1", FAR),
    ("dist\n100 Kpc", FAR),
    ("dm\n19.0", {"distance": Distance(distmod=19).kpc}),
    ("DM,e_DM\n20,0.1", FAR | {"distance_error": 4.60517}),
    ("rh{arcsec},Distance (kly)\n120,326.156378", {"r_half": 2} | FAR),
    ("r_h [arcsec] (Plummer),mu (mag)\n120,20", {"r_half": 2} | FAR),
    ("$r_{\\rm h}$ (\\arcsec),m-M\n120,20", {"r_half": 2} | FAR),
    ("rh,x_rh,dist,unit_dist\n120,arcsec,0.1,Mpc", {"r_half": 2} | FAR),
    ("r_h (circularised),a/b\n1,4", {"r_half": 2, "ellipticity": 0.75}),
    ("dist(asec),D (arcmin),mu (mag/arcsec2)\n3,4,27", {}),
    ("rh,dist\n2′.0,n.a.", {"r_half": 2}),
    ("rh\n2.0 (0.25)", SIZE),
    ("b/a,PA (deg E of N)\n0.75,-30", {"ellipticity": 0.25, "position_angle": -30}),
    ("ell (%),pa [rad]\n25,1", {"ellipticity": 0.25, "position_angle": np.degrees(1)}),
]


@pytest.mark.parametrize(("text", "expected"), PRIORS)
def test_priors_however_they_are_written(read, text, expected):
    names, cells = text.split("\n")
    assert_one(read(f"name,ra,dec,{names}\nLeo 9,150.5,-0.25,{cells}\n"), **expected)


@pytest.mark.parametrize(
    "text",
    [
        "# rh is in arcsec, and distances are in pc\nname,ra,dec,rh,dist\n@",
        "# distances and sizes in pc and arcsec\nname,ra,dec,rh,dist\n@",
        "# rh    arcsec   size\n# dist  pc  distance\nname,ra,dec,rh,dist\n@",
        "# tidal radius in deg, half-light radius in arcsec\nname,ra,dec,rh,dist_pc\n@",
        '# rh (")\nname,ra,dec,rh,dist_pc\n@',
        "# units: -, deg, deg, arcsec, pc\nname,ra,dec,rh,dist\n@",
        "name,ra,dec,rh,dist\n#,deg,deg,arcsec,pc\n@",
        "# rh: arcsec\n# dist = pc\nname,ra,dec,rh,dist\n@",
        "name,ra,dec,rh,dist_pc\n,,,'',\n@",
        'name,ra,dec,rh,dist_pc\n,,,"""",\n@',
        "name ra dec rh dist\n- deg deg arcsec pc\n@",
        "name ra dec rh dist\ndeg deg arcsec pc\n@",
        "name    ra      dec     rh        dist\n                        (arcsec)  (pc)\n@",
    ],
)
def test_units_in_rows_and_comments(read, text):
    row = "Leo 9,150.5,-0.25,120,1e5" if "name," in text else "Leo 9   150.5   -0.25   120  1e5"
    assert_one(read(text.replace("@", row)), r_half=2, **FAR)


def test_what_a_description_says_of_a_size(read):
    table = Table({"name": ["Leo 9"], "ra": [150.5], "dec": [-0.25], "rh": [60.0], "ell": [0.75]})
    table["rh"].description = "Azimuthally averaged half-light radius in arcsec"
    assert_one(read(saved(table, "votable")), r_half=2, ellipticity=0.75)


@pytest.mark.parametrize("kind", ["fits", "ascii.ecsv", "ascii.ipac"])
def test_comments_in_metadata_count(read, kind):
    table = Table({"name": ["Leo 9"], "ra": [150.5], "dec": [-0.25], "rh": [120.0]})
    table.meta["comments"] = ["rh is in arcsec"]
    assert_one(read(saved(table, kind)), r_half=2)


def test_the_notes_and_descriptions_of_a_machine_readable_table(read):
    rule = "-" * 80
    text = lines(
        "Byte-by-byte Description of file: t.txt",
        rule,
        "   Bytes Format Units  Label  Explanations",
        rule,
        "   1-  5 A5     ---    Name   Name",
        "   7- 11 F5.1   deg    RAdeg  Right ascension",
        "  13- 17 F5.2   deg    DEdeg  Declination",
        "  19- 21 I3     ---    rh     Half-light radius (1)",
        "  23- 24 I2     kpc    Dist   Galactocentric distance",
        rule,
        "Note (1): In units of arcsec.",
        rule,
        "Leo 9 150.5 -0.25 120 90",
    )
    assert_one(read(text), r_half=2)


def test_a_catalogue_of_sextractor(read):
    names = ["#   1 NUMBER", "#   2 ALPHA_J2000  RA [deg]", "#   3 DELTA_J2000  Dec [deg]"]
    assert read(lines(*names, "1 150.5 -0.25"))[0].values == HERE


def test_a_skycoord_in_the_ecliptic_is_refused(read):
    with pytest.raises(InputError, match="frame is not stated"):
        read(QTable({"place": SkyCoord([PLACE]).barycentrictrueecliptic}))


@pytest.mark.parametrize(
    ("rows", "warning"),
    [
        ("Leo 9\t150.5\t-0.25", "last cells are taken to be blank"),
        ("Classical dwarfs\nLeo 9\t150.5\t-0.25\t", "'Classical dwarfs' is no row"),
        ("Leo 9\t150.5\t-0.25\t-999", "placeholders such as -999"),
    ],
)
def test_what_is_passed_over_gets_a_warning(read, rows, warning):
    with pytest.warns(GaiaphaseWarning, match=warning):
        assert_one(read(f"name\tra\tdec\trh\n{rows}\n"))


def test_a_size_in_pc_needs_a_distance(read):
    with pytest.warns(GaiaphaseWarning, match="size in pc is left out"):
        assert_one(read("name,ra,dec,rh_pc\nLeo 9,150.5,-0.25,60\n"))


DELUXE = r"""% From the paper
\begin{deluxetable*}{lccccc}
\tablecaption{Dwarfs \& clusters\label{tab:1}}
\tablehead{
\colhead{Name} & \colhead{$\alpha_{\rm J2000}$} & \colhead{$\delta_{\rm J2000}$} &
\colhead{$r_{h}$} & \colhead{$r_{h}$} & \colhead{$D_\odot$\tablenotemark{a}} \\
\colhead{} & \colhead{} & \colhead{} & \colhead{($\arcsec$)} & \colhead{(pc)} & \colhead{(kpc)}
}
\startdata
Leo~9\tablenotemark{b} & $10^{\rm h}02^{\rm m}00\fs0$ & $-00\degr15\arcmin00\arcsec$ &
  $120^{+18}_{-12}$ & 58 & $100$ \\ % ours
\enddata
\tablecomments{From \citet{x}.}
\end{deluxetable*}
"""
TABULAR = r"""\begin{table}
\caption{Our targets}
\begin{tabular}{l|cc|c@{\,}c}
\toprule
 & \multicolumn{2}{c}{Position} & & \\
Galaxy & R.A. & Decl. & $a_\mathrm{h}$ [$^\prime$] & $(m-M)_0$ \\
\midrule
\textbf{Leo 9}$^{a}$ & 10:02:00 & --00:15:00 & $2.0 \pm 0.25$ & 20.0 \\[2pt]
\bottomrule
\end{tabular}
\end{table}
"""


@pytest.mark.parametrize("text", [DELUXE, TABULAR], ids=["deluxetable", "tabular"])
def test_latex_as_papers_have_it(read, text):
    assert_one(read(text), **SIZE, **FAR)


@pytest.mark.parametrize("kind", ["ascii.latex", "ascii.aastex"])
def test_latex_as_astropy_writes_it(read, kind):
    table = QTable({"name": ["Leo 9"], "ra": [150.5] * u.deg, "dec": [-0.25] * u.deg})
    table["rh"], table["dist"] = [120] * u.arcsec, [0.1] * u.Mpc
    assert_one(read(saved(table, kind)), r_half=2, **FAR)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("# B1950 or J2000\nname,ra,dec\na,1.5,2.5", "states 1950 and 2000"),
        ("name,RA (B1950),Dec (J2000)\na,1.5,2.5", "states 1950 and 2000"),
        ("name,ra,dec,frame\na,1.5,2.5,ecliptic", "frame 'ecliptic'"),
        ("name,ra,dec,frame\na,1.5,2.5,gcrs", "states GCRS"),
        ("name,ra,dec,equinox\na,1.5,2.5,apparent", "states APPARENT"),
        ("name,ra,dec,rh_arcsec\n,deg,deg,arcmin\na,1.5,2.5,3", "name contradicts its unit"),
        ("# Galactic satellites\nname,lon,lat\na,1.5,2.5", "its frame is not stated"),
        ("# frame: galactic\nname,ra,dec\na,1.5,2.5", "a comment says 'frame: galactic'"),
        ("name,ra,dec,equinox\na,1.5,2.5,of date", "equinox 'of date' is not known"),
        ("name,ra,dec,ellipticity (b/a)\na,1.5,2.5,0.7", "is no ellipticity"),
        ("name,RA,,,Dec,,\n,h,m,s,d,m,s\na,10,2,0,-0,15,0", "only a part of ra"),
        ("name,RAh,RAm,RAs,Dec,Dec_min\na,10,2,0,-0,15", "only a part of dec"),
        ("name,RAh,RAm,RAds,DEd,DEm\na,10,2,300,-0,15", "beside 'RAds'"),
        ("name,ra,DE-,dec\na,10:02:00,-,00:15:00", "beside 'DE-'"),
        ("name,ra,dec,rh\na,1.5,2.5,3\nb,1.5,2.", "the file is truncated"),
        ("name,ra,dec,notes\na,1,5,2,5", "as a decimal comma does"),
        ("name,ra,dec,rh (pix)\na,1.5,2.5,3", "'pix' cannot be converted"),
        ("name,ra,dec,DM [pc/cm3]\na,1.5,2.5,30", "'pc/cm3' cannot be converted"),
        ("name,ra,dec,dist\n,deg,deg,dex(kpc)\na,1.5,2.5,2", "cannot be converted"),
        ("# name ra dec rh ell d\n# [deg] [deg] [arcsec]\na 1.5 2.5 3 0.1 9", "line of units"),
        ("name ra dec rh\nDraco 260.1 57.9 9.7 81", "a column has no name"),
        ("name ra dec rh\nLeo IV 173.2 -0.5 2.5\nSegue 2 34.8 20.2", "cells are left out"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(read, text, cause):
    with pytest.raises(InputError, match=f"list: .*{cause}"):
        read(text)


def test_a_unit_in_a_comment_that_names_no_column_gets_a_warning(read):
    with pytest.warns(GaiaphaseWarning, match="in arcmin, but a comment says arcsec"):
        read("# We use arcsec throughout\nra dec rh\n1.5 2.5 120\n")


def test_names_stay_as_they_are_even_if_they_look_like_notes_or_markup(read):
    names = ["Source: x", "$a^b\\c$", "Notes"]
    rows = read(lines("name,ra,dec", "# mine", *(f"{name},1.5,2.5" for name in names), "# end"))
    assert [row.name for row in rows] == names


def test_faults_of_one_row(read):
    assert "is not a number" in read("ra,dec\n1.5,2.5\n150.5,(0.25)\n")[1].fault  # It may be -0.25.
    assert "no sexagesimal dec" in read("ra,dec\n10:02:00,00:75:00\n")[0].fault
    head = "name,RAh,RAm,RAs,DE-,DEd,DEm,DEs,dist"
    rows = ["10,75,0,+,1,0,0,", '10,2,0.5,+,1,0,0.5,"81,500"', "10,2,0,+,1,0,0,81 mag"]
    faults = [row.fault for row in read(lines(head, *(f"a,{row}" for row in rows)))]
    for fault, cause in zip(faults, ["RAm: must be", "decimal mark", "'mag'"], strict=True):
        assert cause in fault


def test_the_notice_and_the_warning_of_rows_that_are_comments(read, caplog):
    text = "name,ra,dec,M_V,rh_arcsec,e_rh\n#1,10.5,2.5,,,\nLeo 9,150.5,-0.25,-3,120,15\n"
    with caplog.at_level(logging.INFO), pytest.warns(GaiaphaseWarning, match="in quotes"):
        assert_one(read(text), **SIZE)
    assert "priors from rh_arcsec. Not used: 'M_V'" in caplog.text


def test_other_tables_share_the_reader_of_positions(tmp_path):
    (path := tmp_path / "list").write_text(f"RA (B1950),Dec (B1950),v\n{OLD},3\n")
    [part] = iter_columns(path, ["ra", "dec"], ["v_los"], {"v_los": "rv v"})
    found = {key: float(given.values[0].as_py()) for key, given in part.items()}
    assert found == pytest.approx(HERE | {"v_los": 3}, abs=2e-5)
    with pytest.raises(InputError, match="FK4 B1950, which is not converted for stars"):
        read_tables([sample().rename(columns={"ra": "RA1950", "dec": "DE1950"})], columns={})


def test_rr_lyrae_whose_ids_cannot_be_joined_leave_the_stars_unknown():
    with pytest.warns(GaiaphaseWarning, match="holds no Gaia ids"):
        variables = read_variables(Table({"source_id": [1, 2]}), "dr3", Cuts())
    found, known = variables.among(pa.table(sample()))
    assert not found.any() and not known.any()


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("ra,dec", "{icrs}"),
        ("RAJ2000,DEJ2000,Epoch", "{icrs},2456000.5"),
        ("ID,ra,dec", "OGLE-RRLYR-7,{icrs}"),
        ("ra,dec,equinox", "{old},B1950"),
    ],
)
def test_rr_lyrae_without_gaia_ids_are_matched_by_position(tmp_path, header, row):
    cells = row.format(icrs=f"{HERE['ra']},{HERE['dec']}", old=OLD)
    (path := tmp_path / "variables").write_text(f"{header}\n{cells}\n")
    declinations = HERE["dec"] + np.array([0.5, 2]) / 3600
    stars = pa.table({"source_id": [-1, GAIA_ID], "ra": [HERE["ra"]] * 2, "dec": declinations})
    variables = read_variables(path, "dr3", Cuts())
    found, known = variables.among(stars)
    assert found.tolist() == [True, False] and known.all()
    assert "matched by position" in variables.notes[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("period,ra\n0.5,150\n", "need Gaia's source_id, or ra and dec"),
        ("ra,dec\n", "no rows with a source id or a position"),
        ("source_id,ra,dec\n1.43314E+18,150,0\n", "not floating-point"),
    ],
)
def test_rr_lyrae_that_cannot_be_matched_are_refused(tmp_path, text, cause):
    (path := tmp_path / "variables").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_variables(path, "dr3", Cuts())


def test_stars_have_the_units_that_a_comment_gives(tmp_path):
    stars, path = sample(), tmp_path / "stars.csv"
    expected = read_tables([stars], columns={}).stars
    scaled = stars.assign(ra=np.radians(stars.ra), parallax=stars.parallax / 1000)
    rows = scaled.assign(parallax_error=stars.parallax_error / 1000).to_csv(index=False)
    path.write_text(f"# RA in radians; parallaxes and their errors in arcsec\n{rows}")
    found = read_tables([path], columns={}).stars
    for name in ("ra", "dec", "parallax", "parallax_error", "pmra"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-6)
    path.write_text("# ra [rad]\n" + rows.replace("parallax,", "parallax_arcsec,", 1))
    with pytest.warns(GaiaphaseWarning, match="'parallax_error': has no unit.*may be in arcsec"):
        read_tables([path], columns={})
    path.write_text(f"# pmra does not include cos(dec)\n{stars.to_csv(index=False)}")
    with pytest.raises(InputError, match="'pmra': is said to lack the factor cos"):
        read_tables([path], columns={})


GAIA_ID = 1433144378091699456


@pytest.mark.parametrize("head", ["", "Gaia DR3 ID\n", "dr3\n", "main_id\nGaia DR3 ", "Gaia DR3 "])
def test_ids_of_rr_lyrae_under_any_usual_name_or_none(tmp_path, head):
    (path := tmp_path / "ids").write_text(f"{head}{GAIA_ID}\n")
    assert read_variables(path, "dr3", Cuts()).ids.tolist() == [GAIA_ID]


@pytest.mark.parametrize(
    "text",
    [
        "# Gaia DR2 source ids\n@",
        "# SELECT source_id FROM gaiadr2.vari_rrlyrae\nsource_id\n@",
        "#Column\tSource\t(I19)\tGaia DR2 source identifier\nSource\n@",
        "source_id,release\n@,Gaia DR2",
    ],
)
def test_ids_that_are_said_to_be_of_another_release_are_refused(tmp_path, text):
    (path := tmp_path / "ids").write_text(text.replace("@", str(GAIA_ID)) + "\n")
    with pytest.raises(InputError, match="has the ids of DR2"):
        read_variables(path, "dr3", Cuts())
