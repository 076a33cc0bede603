"""Every adjustable number of the likelihood, by the module that uses it.

Each is *cited* from the literature, *derived* from others or from geometry, or *tuned*: set by
trial on mock dwarfs in real and synthetic fields, and on the real tables of docs/results.md.
Only exact coefficients, and guards against overflow or division by zero, stand in the code.

Lengths are degrees in a 2° field, and grow with the width of a wider one unless said.

A change that moves the ts of a given clump needs a higher `MODEL` and a new calibration.
"""

from typing import Final

import numpy as np

MODEL: Final = 3
"""Derived: the version of the likelihood, which runs and calibrations record."""

# data

MOTION_FLOOR = 0.05
"""Tuned, mas/yr: added to each star's errors, for local systematics and a dwarf's dispersion."""
PARALLAX_FLOOR = 0.04
"""Tuned, mas: added to each star's error, for the zero point and a dwarf's own parallax."""
USUAL_PARALLAX_ERROR = 0.3
"""Derived, mas: that of DR3 near G = 19.5, for a table whose errors are all zero."""
GUESSED_ERRORS = 1.1
"""Tuned: widens motion errors that are guessed from parallax errors."""
MAX_ERROR, MAX_CORRELATION, MAX_EBV, COLOUR_RANGE, MAGNITUDE_RANGE = 1e3, 0.95, 3, (-5, 10), (0, 25)
"""Derived: limits, beyond any real star, that keep a corrupt value from overflowing."""
MAX_ERROR_RATIO = 10
"""Derived: nor is one error of a motion so many times the other, which single precision needs."""
SHORT_TAIL = 0.75
"""Tuned: parallaxes were cut earlier if their upper tail is shorter than this share of the
lower."""
MAX_RUWE = 1.4
"""Cited: the usual limit of a good astrometric fit (Lindegren 2018)."""
NOISE_ERRORS, NOISE_FLOOR = 5, 1
"""Tuned: excess noise is high above this many parallax errors, and above this many mas."""
MAX_EXCESS = (1.3, 0.06)
"""Cited: clean photometry has an excess factor below a + b (BP−RP)² (Lindegren et al. 2018)."""
EXCESS_ERRORS = 2
"""Tuned: colour errors that are added to that limit, to spare faint stars."""
GIANT_COLOUR = 0.9
"""Derived: BP−RP of a dwarf's typical giant, at which the extinction law is taken."""

# background

CROWDED_STARS = 200_000
"""Tuned: with more stars, which no wide field has, a 2° field shows the disc's gradients."""
DEPTH_NODES = (0.05, 0.3, 0.65, 0.95)
"""Tuned: the quantiles of G between which the map is interpolated."""

# sky_grid

GRID, MIN_SIDE = 64, 0.02
"""Tuned: cells along each side of the stars' bounding box, a multiple of 16; and that side's least
length in degrees."""
GAP_WINDOWS = (1, 3, 5, 7, 9, 13, 17, 25, 33)
"""Tuned, cells: widths of the square that is laid over the grid to find gaps."""
GAP_STARS = 14
"""Derived: a square that should hold this many stars is empty by chance once in a million."""
GAP_QUANTILE = 0.35
"""Tuned: gives a square's usual count. It is low, so that a bright dwarf does not raise it."""
BORDER_CELLS = 8
"""Tuned: the border grows back by one cell for each so many cells of the square's width."""
LANE_CONTRAST = 8
"""Tuned: a square is in an unscanned lane if those on both sides hold this many times its stars."""
DETAIL_STARS, DETAIL_SIGMA = 100, 3.0
"""Tuned: the map shows no detail that holds fewer stars, or is less significant, than this."""
MAP_OCTAVES, MIN_MAP_WIDTH = (3, 2, 2, 1, 1, 0, 0), 0.7
"""Tuned: log₂ of each pass's smoothing over the finest, and the least finest one, in cells."""
MIN_MAP_FACTOR = 0.1
"""Tuned: the most by which one pass lowers the map."""

# dust

PATCH_STARS, MIN_PATCHES = 300, 3
"""Tuned: colours are averaged over more stars than most dwarfs have, given this many patches."""
COLOUR_CLIP, MAGNITUDE_CLIP, MIN_UNCLIPPED = 0.25, 1.0, 0.2
"""Tuned: Huber's limits on a star's residual, in mag, and the least share taken to be inside
them."""
WIDE_DUST_PASSES = 4
"""Tuned: across a wide field the reddening changes by more than those limits let one pass find."""
MAX_LOCAL_REDDENING = 0.25
"""Tuned, mag of BP−RP: a wide field leaves out places that are so much redder than its median."""
MAD_TO_SIGMA = 1.48
"""Derived: a Gaussian's standard deviation over its median absolute deviation."""
MAP_NOISE_FACTOR, MAX_BLUEING = 2, 2.5
"""Tuned: times the noise that is taken off the map's variance; the bluest patch, in its spread."""
BLUE_QUARTILE, BRIGHTER_SHARE, MIN_COLOURS = 0.73, 0.6, 30
"""Tuned: the lower quartile of BP−RP without dust, in this brighter share of so many stars or
more."""
MIN_REDDENING = 0.04
"""Tuned, mag of BP−RP: about that of the Galactic poles."""
PATCHINESS_OF_EBV, PATCHINESS_OF_SHIFT, PATCHINESS_OF_MAP = 0.25, 0.3, 2
"""Tuned: how much the reddening may vary, over E(B−V), its own estimate, and the map's spread."""
CROWD_CONTRAST, CROWD_CHI2 = 1.7, 14
"""Tuned: a peak of this contrast may be a dwarf; stars within this χ² of its motion are left
out."""

# mixture

MAX_GAUSSIANS, STARS_PER_GAUSSIAN = 8, 25
"""Tuned: the mixture has a Gaussian for each doubling of this many stars. Eight is the most
that the compiled loops have room for."""
MIXTURE_SAMPLE, MAX_SAMPLE_FACTOR = 15_000, 4
"""Tuned: it is fitted to about this many field stars, among at most this many times more."""
FIRST_STEPS, LATER_STEPS = 12, 2
"""Tuned: steps of expectation-maximisation for a new mixture, and for an update."""
MAGNITUDE_NODES, COLOUR_NODES = (0.02, 0.15, 0.4, 0.7, 0.95), (0.01, 0.06, 0.2, 0.45, 0.7, 0.93)
"""Tuned: the quantiles of G and colour between which the mixture's weights are interpolated."""
START_TURN, START_RADIUS, START_VARIANCE = 2.4, 1.5, (0.2, 0.3)
"""Tuned: the Gaussians start on a golden-angle spiral this wide, with variances a + b × radius."""
START_WEIGHTS = (0.05, 0.05, 0.9)
"""Tuned: of quasars, the flat tail, and the Gaussians together."""
START_PARALLAX, START_QUASAR_FLAGS = (0.5, 0.6), (10, 0.9)
"""Tuned: ϖ/σ of the tail and per radius; quasars' flag rate over the field's, and its limit."""
QUASAR_FREEDOM = 10
"""Tuned: degrees of freedom of the quasars' errors."""
MOTION_GRID = 32
"""Tuned: cells across the cut, on which a Gaussian is normalised. None is narrower than one."""
MAX_MEAN, MAX_VARIANCE, MAX_GAUSSIAN_CORRELATION = 1.5, 2, 0.9
"""Tuned: bounds of a Gaussian, in units of the cut."""
LIMIT_STEP = 0.5
"""Tuned: a star's limit in ϖ/σ is rounded to this."""
LIMITS, PARALLAX_RANGE, MAX_MEAN_PARALLAX = np.arange(-1, 5.1, LIMIT_STEP), (-4, 6), 4
"""Tuned, in ϖ/σ: those limits; the range to which stars are clipped; a component's highest mean."""
PARALLAX_STEP = 1.3
"""Tuned: lengthens the step in mean parallax, which the cut slows."""
PRIOR_COMPONENT, PRIOR_NODE, PRIOR_MOMENTS, PRIOR_PARALLAX, PRIOR_FLAGS = 0.5, 4.0, 2, 3, 5
"""Tuned: pseudo-counts, in stars, that steady each update of the mixture."""
TAIL_OVERALL, TAIL_LOCAL = 0.01, 0.005
"""Tuned: shares that are always given to the flat tail, in the whole field and at each node."""
PRIOR_TILT, MAX_TILT_STEP = 10, 0.5
"""Tuned: information that holds a component's tilt at zero, and the most that one step adds."""
MIN_STAR_WEIGHT = 1e-4
"""Tuned: a star's least weight in the mixture."""
MEMBER_FLAG_RATES = np.array([0.1, 0.3])
"""Tuned: how often a dwarf's stars carry each flag, over the field's rate."""
ASTROMETRIC_OUTLIERS = 0.03
"""Tuned: the share of a dwarf's stars whose parallax and flags may be like the field's."""

# isochrones

MAGNITUDE_STEP, COLOUR_STEP = 0.125, 0.025
"""Tuned, mag: a cell of the colour-magnitude diagram."""
MAGNITUDES = np.arange(12, 22, MAGNITUDE_STEP) + MAGNITUDE_STEP / 2
"""Derived: the cells' centres, over Gaia's range for distant stars."""
COLOURS = np.arange(-0.6, 3.4, COLOUR_STEP) + COLOUR_STEP / 2
"""Derived: the same in BP−RP."""
ISOCHRONE_STEP, ABSOLUTE_STEP, ABSOLUTE_RANGE = 0.02, 0.05, (-4, 8.01)
"""Derived, mag: the isochrone's sampling and its bins in M_G, both well inside a cell; their
range."""
MODULI = np.arange(14.5, 22.3, 0.25)
"""Tuned: apparent distance moduli, 8 to 280 kpc where there is no dust."""
METALS = (0.15, 1.0)
"""Tuned: the populations, on a scale from [M/H] = −2.2 at 0 to about −1.4 at 1."""
METALLICITY = (-2.2, 0.8)
"""Derived: [M/H] is a + b × metals on that scale."""
REDDER = ((-3.0, -2.0, 0.0, 2.5, 3.5, 6.0), (0.3, 0.17, 0.08, 0.05, 0.06, 0.05))
"""Tuned: M_G, and what one unit of metals adds to BP−RP there."""
FAINTER = ((-3.0, 0.0, 3.0, 4.0), (0.0, 0.0, 0.1, 0.25))
"""Tuned: M_G, and what one unit of metals adds to it."""
HB_MAGNITUDES, HB_COLOUR = (-0.2, 1.2), 0.78
"""Derived from the built-in isochrone: its horizontal branch has such M_G, and is bluer than
this."""
RED_HB_SHARE, RED_HB_COLOURS = (0.4, 0.45), ((0.3, 0.15), (0.8, 0.1))
"""Tuned, each a + b × metals: the share of that branch that is moved to the red, and its
colours."""
RED_HB_MAGNITUDE, RED_HB_POINTS = (0.55, 0.3, 0.1), 40
"""Tuned: its M_G is a − b × colour + c × metals; the points that sample it."""
COLOUR_SPREAD, MAGNITUDE_SPREAD, GUESSED_MAGNITUDE_SPREAD = 0.035, 0.13, 0.35
"""Tuned, mag: the isochrone's own width; the last is for a G that was guessed from errors."""
WIDE_ERROR_SHARE, WIDE_ERROR_FACTOR = 0.15, 2.2
"""Tuned: this share of colour errors is so many times wider."""

# photometry

PHOTOMETRIC_OUTLIERS = 0.04
"""Tuned: the share of a dwarf's stars that may look like field stars: variables, blends."""
FIELD_LIKE_PRIOR = 0.02
"""Tuned: the chance that a clump looks like no old population, so that colours say nothing."""
REDDENINGS, MIN_REDDENING_ERROR = np.array([-1, 0, 1, 2, 3.5, 6]), 0.05
"""Tuned: the reddenings tried, in errors of the field's own; that error where the dust is even."""
REDDENING_PRIOR = np.array([0.2, 0.45, 0.22, 0.08, 0.03, 0.02])
"""Tuned: their chances."""
BROAD_LF, FINE_LF, BROAD_CMD, FINE_CMD = 0.6, 0.12, (0.7, 0.13), (0.3, 0.04)
"""Tuned, mag: smoothings of the field's luminosity function, and of its diagram in G and colour."""
LF_FLOOR, CMD_FLOOR = (3, 0.002), (8, 0.01)
"""Tuned: stars, and a share of all, that are spread evenly so that no cell is empty."""
FINE_STARS = 2.0
"""Tuned: fine structure in the field's diagram needs more stars than this to count."""

# signal

FREEDOM = 14
"""Tuned: degrees of freedom of the motion errors, which makes them 8% wider than quoted."""
CUT_REACH, MIN_INSIDE_CUT = 3.5, 1e-3
"""Derived: the cut takes under 0.03% from further than so many errors; the least share inside
it."""
START_RICHNESS = 10
"""Tuned: the stars of a seed."""

# priors

RADIUS, RADIUS_SPREAD = 3.5 / 60, 0.9
"""Tuned: the median half-light radius in degrees, and the spread of its logarithm."""
WIDE_RADIUS = 0.15
"""Tuned: the median in a wide field. That is 36′ at a scale of 8°, and 1.5° at 20°."""
MIN_RADIUS, MAX_RADIUS = 0.2 / 60, 40 / 60
"""Tuned: its bounds. Anything wider cannot be told from a gradient across the field."""
ORBITS = ((0.9, 140.0), (0.08, 280.0))
"""Tuned: shares of the satellites, and their velocity dispersion on each axis in km/s."""
FEW_STARS, FEW_STARS_POWER = 5.0, 3
"""Tuned: the prior falls as this power below this many observed stars."""
MIN_OBSERVED, OBSERVED_POWER = 0.4, 3
"""Tuned: and as this power below this observed fraction."""
ELLIPTICITIES, MAX_ELLIPTICITY = (1.4, 2.5), 0.9
"""Tuned: the beta distribution of ellipticities, whose mean is 0.32, and its upper end."""
REFERENCE_VOLUME = np.log((0.5 / 60) ** 2 * 0.1**2 * 0.3 * 0.3 * 0.01)
"""Tuned: ln V is 0 for a centre known to 0.5′, a motion to 0.1 mas/yr, radius and richness to 30%,
and a template and motion of prior density 0.01. It shifts every ts alike."""

# terms

REACH, MIN_REACH, REACH_STARS = 7.0, 0.35, 1500
"""Tuned: a fit takes so many half-light radii, and at least this many degrees or else stars."""
CROWDED_REACH = 3.0
"""Tuned: but only so many radii, where that disc would hold over `CROWDED_STARS`."""
MOTION_CHI2, MOTION_MARGIN = 30.0, 0.02
"""Tuned: the χ² that rules a star out, with a variance added for the fit to move in."""
FEW_POINTS, MANY_POINTS, MANY_POINTS_FROM = 96, 2048, 100
"""Tuned: points that sample a profile, and the richness from which it takes many."""
MEMBER_ODDS = 0.75
"""Tuned on mocks of 8 to 1,500 stars, of two profiles: a factor on the odds that are reported."""
MIN_FRACTION = 0.05
"""Tuned: the least observed fraction."""

# fit

PLUMMER_INFORMATION = 4 / 3
"""Derived: one star's Fisher information on the centre, in half-light radii, and on ln radius."""
ROUND_BELOW, MAX_SHEAR = 40.0, 2
"""Tuned: clumps of fewer members are circles; the bound on each component of the elongation."""
MIN_RICHNESS, NEWTON_DAMPING = 0.3, 0.98
"""Tuned: the least λ; a factor on the coupling of two amplitudes, which may be degenerate."""
MAX_BOOST, MAX_MOTION_BOOST, MAX_GROWTH = 1.8, 1.4, 0.5
"""Tuned: the most by which steps are lengthened, and the largest step in ln radius."""
CENTRE_DAMPING, MOTION_DAMPING = 0.1, 0.5
"""Tuned: added to the information on the centre and the motion, for clumps with no members."""
BEYOND_CUT = 1.1
"""Tuned: the largest motion, over the cut."""
NEGLIGIBLE_ODDS = 3e-4
"""Tuned: stars of lower odds do not choose the template."""

# seeds

SEEDS = 20
"""Tuned: the peaks that are fitted."""
SEED_GRIDS = (48, 24, 12)
"""Tuned: cells across the field on each scale. The kernels are one cell wide: 2.5′, 5′ and 10′."""
MEAN_GRID, MEAN_WIDTH, MEAN_SPLIT = 6, 0.6, (0.8, 0.6)
"""Tuned: the local mean's cells and width in degrees, and its two smoothings' shares in
quadrature."""
BAND_EDGES, SPACINGS = (16.3, 17.6, 18.6, 19.6, 20.6), (0.95, 0.65, 0.5, 0.4, 0.33, 0.3)
"""Tuned: moduli that part the bands of distance, and the step in mas/yr of each band's motions."""
FASTEST, MAX_MOTIONS = 400.0, 24
"""Tuned: the highest speed tried in km/s, and the most motions along an axis."""
WHOLE_CUT = 1.5
"""Derived: a radius, over the cut, that holds its corners. The nearest band tries all of it."""
SEED_ERROR_SCALE, SPACING_VARIANCE = 1.15, 10
"""Tuned: a factor on a star's variances for its tails, and spacing² over the variance added."""
CONTRAST, MIN_CONTRAST = 18.0, 0.15
"""Tuned: a barely detectable dwarf's central density, over the root of the field's and over it."""
WIDE_CONTRAST = 0.3
"""Tuned: a factor on that in a wide field, whose dwarfs fill more of it."""
MIN_SEED_ODDS = 0.1
"""Tuned: stars whose odds never reach this are left out, to save time."""
PRIOR_WEIGHT, SCALE_BONUS = 0.22, 0.55
"""Tuned: standard deviations of score for each e-fold of the prior, and each doubling of scale."""

# refit

REFITS, REFIT_STEPS = 12, 5
"""Tuned: the most turns of background and clump, and the clump's steps in each."""
MEMBERS_SETTLED, MOTION_SETTLED = (0.015, 3), (0.003, 0.5)
"""Tuned: converged if members change by this share or number, and the motion by a + b / members."""
RICH = 100.0
"""Tuned: from this many members a clump's own diagram and dispersion are fitted too."""
ERROR_SCALES, MAX_DISPERSION = (0.6, 3), 0.3
"""Tuned: bounds of its factor on covariances; mas/yr, as in a globular cluster 7 kpc away."""
SCALE_DAMPING, VARIANCE_DAMPING, MIN_DISPERSION_PROBABILITY = 10, 100, 0.01
"""Tuned: added to the information on those two, and the least probability of a star that counts."""
DOMINANT_CONTRAST, THIN_QUANTILE, DOMINANT_PATCHES = 5.0, 0.15, 8
"""Tuned: a peak so high above this quantile of a map of so many patches or more may fill the
field."""
HALF_PEAK_RADIUS = 0.64
"""Derived: √(√2 − 1), the half-light radii within which a Plummer profile is above half its
peak."""
DOMINANT_CHI2, DOMINANT_DISCOUNT = 9, 8
"""Tuned: stars within this χ² of its motion start with so many times less weight in the field."""
WIDE, WIDE_TS_PER_STAR, AT_BOUND = 0.25, 0.1, 0.95
"""Tuned: a gradient is wider than so many degrees with less ts a star, or this near
`MAX_RADIUS`."""
SEGREGATION = 4.0
"""Tuned: the significance with which a rich, weak clump must be purer inside than outside."""
UNEVENNESS, UNEVEN_RADIUS = 0.15, 0.7
"""Tuned: the share by which the background under a clump of so many true degrees may be wrong."""
SCATTER_FACTOR, SCATTER_CELLS = 3.0, (4, 16)
"""Tuned: or by so many times its scatter, in squares of from so few to so many cells a side."""
HOPELESS_TS = 10.0
"""Tuned: a wide clump that keeps less ts than this is refitted no further."""

# bands

BAND_RATIO, MIN_BAND_LENGTH, BAND_WIDTHS = 6, 0.35, (0.02, 1.0)
"""Tuned: a band's σ along it is at least so many times that across, and this; the bounds of σ."""
BAND_GRADIENT, MAX_BAND_DISPERSION = 0.25, 0.6
"""Tuned: the prior's spread of the change of motion, in mas/yr a degree; a bound, in mas/yr."""
BAND_POINTS, BAND_REACH = 1597, 4
"""Derived: a Fibonacci number of points sample a band, out to this many σ."""
BAND_STEADY, BAND_DAMPING, BAND_SETTLED = 0.1, 0.5, 0.05
"""Tuned: the share of the complete information that is added, a constant; the last gain in ln L."""
MAX_BAND_STEPS = np.array([1, 1.5, 3, 1, 1.5, 0.4, 1, 1])
"""Tuned: the largest step in each of a band's parameters."""

# streams

STRIP_ANGLES, STRIP_STEP, STRIP_BINS, STRIP_HALVES = 36, 0.02, 48, (1, 2, 4, 8, 16, 32)
"""Tuned: the strips' directions; the step across them, steps on each side, half-widths in steps."""
STRIP_SIGMA, MAX_STRIP_GAP = 3.3, 0.3
"""Tuned: a band is fitted if a strip stands out by so much, beyond a core of at most this
radius."""
STREAM_SIGMA = 4.3
"""Tuned: the same for a clump that is too weak to be listed itself."""
BAND_STEPS, BAND_REFITS = 15, 2
"""Tuned: the most steps in a fit of a band, and the turns of background and band."""
BAND_PENALTY = (0.01, 15.0)
"""Tuned: a band must add this share of the clump's ts, plus this, to ln L."""
BAND_MARGIN = 5.0
"""Tuned: what a band's further parameters gain in ln L on a dwarf, by chance."""
CORE_CONTRAST = 6.0
"""Tuned: a dwarf in a band is at least so many times as dense."""
BAND_UNEVENNESS = 0.25
"""Tuned: as `UNEVENNESS`. Dust and Gaia's scans draw bands of their own."""

# alternatives

ALTERNATIVE_PENALTY = 10.0
"""Tuned: the ln L that an alternative must gain before it counts, since most places have none."""
ALTERNATIVE_WIDTHS = (1.0, 2.5)
"""Tuned: their radii, over that of the clump."""
QUASAR_GROUP, QUASAR_CONTRAST = 8.0, 3.0
"""Tuned: a group of quasars has at most this many, or this many times their usual density."""
UNBOUND_DISPERSIONS = (0.6, 1.3)
"""Tuned, mas/yr: of stars that share a clump's colours and mean motion but are not bound."""
BLUE_EDGE, MAX_WINDOW, WINDOW_OFFSET = 0.05, 4, 0.7
"""Tuned: a window in the dust adds exp(min(patchiness / a, b)) − c times the stars of one
colour."""
POOR_SCAN, POOR_SCAN_RADIUS = 2.5, 2
"""Tuned: the significance of larger errors round a clump, within so many half-light radii."""
ALTERNATIVE_SAMPLE, MIN_WINDOW_ODDS = 4000, 1e-3
"""Tuned: stars from which the field's means are taken; the least odds in a geometric mean."""
SINGLE_STEPS, JOINT_STEPS = 6, 12
"""Tuned: Newton's steps for an alternative's amplitude alone, and with the clump's."""

# objects

SEED_STEPS, LATE_STEPS = 3, 2
"""Tuned: steps for every seed, and for a clump whose background has changed since its fit."""
STAGES = ((6, 3, False), (2, 4, True))
"""Tuned: then how many of the best go on, for how many steps, and whether with a uniform part."""
REFIT_TS, KEPT_TS, COMPLETE_TS = 25.0, 27.0, 29.0
"""Tuned: the least ts before the refit, after it, and in the calibration's fit."""
REFIT_GAIN = 4.0
"""Tuned: the refit adds less than this to the ts of 99% of weak clumps."""
DOMINANT_TS = 45.0
"""Tuned: the least ts of a start from the map, which leaves the field no map to begin with."""
FILLING_INSIDE = 0.6
"""Tuned: the least share of an object that fills a small table that must lie inside it."""
STRONG_TS, PASSES = 60.0, 5
"""Tuned: such an object may hide others, so the field is seeded again, up to this many times."""
SAME_PLACE, SAME_MOTION = 0.7, 0.25
"""Tuned: two fits this close, in half-light radii and mas/yr, have found one clump."""
FRAGMENT_MOTION, FRAGMENT_ERRORS = 0.15, 3.5
"""Tuned: a fragment moves with its host, to this many mas/yr plus this many errors."""
FRAGMENT_RADII, FRAGMENT_CONTRAST = 2, 10.0
"""Tuned: and lies within so many of its half-light radii, or is under so many times as dense."""
KNOT_MOTION = 0.5
"""Tuned: a knot of a band moves with it to this many mas/yr, plus the band's dispersion."""
MIN_PROBABILITY = 1e-3
"""Derived: an object forgets stars below a tenth of the least `min_probability` allowed."""
HARMLESS_TURN = 10.0
"""Tuned: degrees by which north may turn across a wide field before the cut's corners show."""
WIDE_RADII, WIDEST = (0.08, 0.55), 4.0
"""Tuned: the major axes that a wide field lists, and the most in true degrees: 19′ to 2.2° at 8°,
and 48′ to 4° at 20°. On larger scales the halo itself changes."""

# uncertainties

SPATIAL_PRIORS, MOTION_PRIOR = (0.1, 0.3, 0.3, RADIUS_SPREAD**-2), 0.1
"""Tuned: information that keeps errors finite: of ln λ, the centre and ln radius; of the motion."""
MAX_MISSING_INFORMATION = 0.85
"""Tuned: the most of the information on the motion that doubt about members takes away."""
UNKNOWN_SHAPE = 1.25
"""Tuned: widens the centre's error where a circle was fitted, since most dwarfs are flattened."""

# traits

MODULUS_FLOOR, MAX_COLOURLESS = 0.2, 0.8
"""Tuned: the error in mag of isochrones and reddening; the most members without a colour."""
M_V_FLOOR = 0.1
"""Tuned, mag: the error of the luminosity function and the completeness."""
SHEAR_INFORMATION = 2 / 3
"""Derived: one star's Fisher information on each component of the shear."""

# luminosity

MIN_PASSING = 0.2
"""Tuned: the least chance of passing the cuts, which bounds one star's weight."""
MIN_DEPTH_STARS, FAINTEST_QUANTILE = 100, 0.995
"""Tuned: with more stars than this, a table ends at this quantile of G."""
DEPTH_RANGE, DEPTH_SPREAD = 1.5, 0.2
"""Tuned, mag: the faint end that shows a field's depth, and the prior's spread of that depth."""
COUNT_SLOPE = 0.1
"""Tuned, dex a magnitude: the rise in the counts of stars that pass the cuts, near G = 19.5."""

# p_field

MIN_AREA, AREA_POWER = 0.05, 0.65
"""Tuned on scrambled cones of 0.5°: false alarms go as this power of the area, from this share."""
FILLING_TAIL = (-20.0, 11.0)
"""Tuned on 7,405 blank cones of real sky: location and scale for a clump that fills its table."""

# search

CENTRING, CENTRED = 512, 0.15
"""Tuned: a last fit's field lies on a HEALPix grid of about this nside over the zoom, and serves
the clumps within this much of its middle."""
MAX_LOPSIDED = 0.3
"""Tuned: the middle of what the input covers of a wide dwarf lies within so many of its radii."""
MATCH_RADII, MATCH_MOTION = (1.5, 0.03), 0.5
"""Tuned: a last fit is of the same clump within so many radii plus this much, and mas/yr."""
STREAM_PIECES, MAX_IN_FIFTH = 20, 0.6
"""Tuned on whole skies: cut into so many pieces, a stream has at most this share of its stars in
the fullest fifth of them. Most bands through one or two compact dwarfs have 0.7 or more."""
MAX_STREAM_DISPERSION = 0.5
"""Tuned on the rehearsal: mas/yr. A band at the rim of a dust cloud reaches the fit's own bound."""
MAX_FLANK_RATIO, FLANK_PIECES = 2.0, 5
"""Tuned on the rehearsal: beside streams, the field's density differs by at most 1.4 times between
the sides. They are compared in so many pieces."""
STREAM_TS, MAX_STREAM_WIDTH = 60.0, 0.2
"""Tuned: a band is listed as a stream from this ts, and up to this σ."""
STREAM_SIDE, MIN_STREAM_LENGTH = 2, 0.5
"""Tuned: and if the input covers its middle to this many σ on both sides, and it is so long."""
EXTENT, SOLE_OWNER = 3.0, 2 / 3
"""Derived: so many half-light radii hold 90% of the stars; a member's odds of this object are
2:1."""
MOTION_EXTENT, MOTION_EXTENT_ERRORS = 2, 6
"""Tuned: the ellipse in motion spans this many times the members' scatter, or the error."""
