"""Every adjustable number of the model and of its search, under the module that uses it.

Each is *cited* from the literature, *derived* from others or from geometry, or *tuned* by trial. A
tuned one names the part of `benchmarks.validation.suite` that it was tuned on: the compact mocks,
the troubled fields, the real tables, the wide mocks, the troubled skies or the mock streams.
Only exact coefficients, and guards against overflow or division by zero, stand in the code.

Lengths are in field units unless said otherwise: degrees in a 2° field, and more in a wider one.

Runs and calibrations record a digest of these numbers, so a change needs a new calibration.
"""

from typing import Final

import numpy as np

MODEL: Final = 3
"""Derived: the version of the model. Raise it when a change to the code moves the ts of a clump."""
NEGLIGIBLE = 1e-3
"""Derived: a probability, or a share of the stars, that changes no result at the precision that we
print. Stars below it are left out of sums, and shares are kept from falling below it."""
TOLERANCE = 0.05
"""Derived: a fit ends when a step gains less than this in ln L, which is 0.1 in ts."""
STEPS = 3
"""Tuned on the compact mocks and the real tables: the steps in one stage of a fit, such as those
that a clump takes against each new background."""
MOST_STEPS = 12
"""Tuned on the compact mocks and the real tables: the most steps of any fit that starts from a
rough guess: of a new mixture, of a ridge, and of a clump in turn with its background."""

# preparation

MOTION_FLOOR = 0.05
"""Tuned on the real tables, mas/yr: added to each star's errors for local systematics and for a
dwarf's own dispersion."""
PARALLAX_FLOOR = 0.04
"""Tuned on the real tables, mas: added to each star's error for the zero point and for a dwarf's
own parallax."""
USUAL_PARALLAX_ERROR = 0.3
"""Derived, mas: the error of DR3 near G = 19.5, which serves if a table's errors are all zero."""
MAX_ERROR, MAX_CORRELATION, MAX_EBV, COLOUR_RANGE, MAGNITUDE_RANGE = 1e3, 0.95, 3, (-5, 10), (0, 25)
"""Derived: limits, beyond any real star, that keep a corrupt value from overflowing."""
MAX_ERROR_RATIO = 10
"""Derived: single precision can invert a covariance whose two errors differ by up to this
factor."""
SHORT_TAIL = 0.75
"""Tuned on the real tables: a table was cut in parallax if the upper tail of its parallaxes is
shorter than this share of the lower tail."""
MAX_RUWE, MAX_NOISE = 1.4, 1.0
"""Cited: the usual limits of a good astrometric fit, on RUWE (Lindegren 2018) and on the excess
noise in mas (Babusiaux et al. 2018)."""
NOISE_ERRORS = 5
"""Tuned on the real tables: a faint star's excess noise must also exceed so many parallax
errors."""
GIANT_COLOUR = 0.9
"""Derived: BP−RP of a dwarf's typical giant, at which the extinction law is evaluated."""

# scales

SEARCHED_SHARE = 7 / 8
"""Cited: clumps are looked for in this share of a field's width (Darragh-Ford et al. 2021)."""
USUAL_RADIUS, WIDE_RADIUS = 3.5 / 60, 0.15
"""Tuned on the compact and on the wide mocks: the median of the prior on the half-light radius, in
a 2° field and in a wide one. The second is 36′ at a scale of 8°, and 1.5° at 20°."""
SMALLEST_WIDE = 0.08
"""Tuned on the wide mocks: a wide field leaves smaller clumps to the narrower fields."""
WIDEST = 4.0
"""Tuned on the troubled skies, degrees: the largest half-light radius that is listed. On larger
scales the halo itself changes."""
CONTRAST = 1.0
"""Tuned on the compact and the wide mocks: the central density of a barely detectable dwarf, times
its half-light radius, over the square root of the field's density."""
CROWDED_STARS = 200_000
"""Tuned on synthetic fields of the disc: a 2° field of more stars shows the disc's gradients."""

# sky_grid

GRID = 64
"""Tuned on the real tables: the cells along each side of the map. It must be a multiple of 16."""
GAP_WINDOWS = (1, 3, 5, 7, 9, 13, 17, 25, 33)
"""Derived: the widths in cells of the squares that look for gaps, up to half of the grid. They are
odd, and each has about twice the area of the one before."""
GAP_STARS = 14
"""Derived: a square that should hold this many stars is empty by chance once in a million."""
GAP_QUANTILE = 0.35
"""Tuned on the real tables: the quantile that gives a square's usual count. It is low, so that a
bright dwarf does not raise it."""
BORDER_CELLS = 8
"""Tuned on the real cones: the border grows back by one cell for each so many cells of a square."""
LANE_CONTRAST = 8
"""Tuned on the real tables: a square lies in an unscanned lane, or in a cluster's crowded core, if
the squares on both sides of it hold this many times its stars."""
DETAIL_STARS, DETAIL_SIGMA = 100, 3.0
"""Tuned on the troubled fields: the map shows no detail that holds fewer stars than the first, or
is less significant than the second. The background may also be wrong by so many times its scatter
over an uneven field."""
MAP_OCTAVES = (3, 2, 2, 1, 1, 0, 0)
"""Tuned on the troubled fields: log₂ of the smoothing of each pass, over the finest smoothing."""

# dust

PATCH_STARS = 300
"""Tuned on the troubled fields: colours are averaged over more stars than most dwarfs have."""
MAX_LOCAL_REDDENING = 0.25
"""Tuned on the troubled skies, mag of BP−RP: a wide field leaves out places that are this much
redder than its median."""
MAD_TO_SIGMA = 1.48
"""Derived: a Gaussian's standard deviation over its median absolute deviation."""
BLUE_QUARTILE = 0.73
"""Tuned on the real tables: the lower quartile of BP−RP in the brighter half of a dustless
field."""
PATCHINESS = 0.3
"""Tuned on the troubled fields: the reddening may vary across a field by this share of its mean."""
CROWD_CONTRAST = 2.0
"""Tuned on the real tables: a peak of the map that is this many times its median may be a dwarf."""

# mixture

MAX_GAUSSIANS = 8
"""Derived: the most Gaussians for which the 16 lanes of the compiled loops have room."""
STARS_PER_GAUSSIAN = 25
"""Tuned on the compact mocks: the mixture has a Gaussian for each doubling of this many stars."""
MIXTURE_SAMPLE = 15_000
"""Tuned on the compact mocks in dense fields: the mixture is fitted to about this many stars."""
LATER_STEPS = 2
"""Tuned on the compact mocks: the steps of expectation-maximisation that update a mixture."""
MAGNITUDE_NODES, COLOUR_NODES = (0.03, 0.25, 0.6, 0.95), (0.01, 0.06, 0.2, 0.45, 0.7, 0.93)
"""Tuned on the compact mocks: the quantiles of G and of colour between which the background is
interpolated."""
MOTION_GRID = 32
"""Tuned on the compact mocks: the cells across the cut on which a Gaussian is normalised. No
Gaussian is narrower than one cell."""
LIMIT_STEP = 0.5
"""Derived: a star's limit in ϖ/σ is rounded to this step, which moves it by at most σ/4."""
LIMITS, PARALLAX_RANGE = np.arange(-1, 5.1, LIMIT_STEP), (-4, 6)
"""Derived, in ϖ/σ: the limits that are tabulated, and the range to which parallaxes are clipped.
Fewer than one in 10,000 distant stars lie beyond it."""
PSEUDO_STARS = 3.0
"""Tuned on the compact mocks: the imaginary stars that steady every estimate of the background
where real ones are few."""
TAIL_SHARE = 0.01
"""Tuned on the compact mocks: the share of the background that is always spread evenly, in motion
and in colour and magnitude, so that no star is impossible."""
MAX_STEP = 0.5
"""Tuned on the troubled skies and the compact mocks: the most by which one step of a fit changes a
logarithm, such as that of a radius."""
MEMBER_FLAG_RATES = np.array([0.1, 0.3])
"""Tuned on the real tables: how often a dwarf's stars are flagged as extragalactic and as badly
measured, over how often the field's are."""
OUTLIERS = 0.04
"""Tuned on the real tables: the share of a dwarf's stars, such as blends and variables, whose
parallax and flags, or whose colour and magnitude, are like the field's."""

# isochrones

COLOUR_SPREAD, MAGNITUDE_SPREAD = 0.035, 0.13
"""Tuned on the real tables, mag: the width of an isochrone."""
GUESSED_MAGNITUDE_SPREAD = 0.35
"""Tuned on the real DR2 cones, mag: the same for a G that was guessed from the parallax error."""
MAGNITUDE_STEP, COLOUR_STEP = 0.125, 0.025
"""Derived, mag: a cell of the colour-magnitude diagram, a little narrower than an isochrone."""
MAGNITUDES = np.arange(12, 22, MAGNITUDE_STEP) + MAGNITUDE_STEP / 2
"""Derived: the centres of the cells, over Gaia's range for distant stars."""
COLOURS = np.arange(-0.6, 3.4, COLOUR_STEP) + COLOUR_STEP / 2
"""Derived: the same in BP−RP."""
ISOCHRONE_STEP, ABSOLUTE_STEP, ABSOLUTE_RANGE = 0.02, 0.05, (-4, 8.01)
"""Derived, mag: the sampling of the isochrone and its bins in M_G, both well inside a cell, and the
range of those bins."""
MODULI = np.arange(14.5, 22.3, 0.25)
"""Derived: apparent distance moduli from 8 to 280 kpc, the range of the satellites that Gaia sees,
in steps of twice an isochrone's width."""
METALS = (0.15, 1.0)
"""Tuned on the real tables: the two populations, on a scale from [M/H] = −2.2 at 0 to −1.4 at 1."""
METALLICITY = (-2.2, 0.8)
"""Derived: [M/H] is a + b × metals on that scale."""
REDDER = ((-3.0, -2.0, 0.0, 2.5, 3.5, 6.0), (0.3, 0.17, 0.08, 0.05, 0.06, 0.05))
"""Tuned on PARSEC isochrones: values of M_G, and what one unit of metals adds to BP−RP there."""
HB_MAGNITUDES, HB_COLOUR = (-0.2, 1.2), 0.78
"""Derived from the built-in isochrone: its horizontal branch has such M_G and a bluer colour."""
RED_HB_SHARE, RED_HB_COLOURS = (0.4, 0.45), ((0.3, 0.15), (0.8, 0.1))
"""Tuned on the real tables, each as a + b × metals: the share of that branch that is moved to the
red, and the range of colours over which it is spread."""
RED_HB_MAGNITUDE = (0.55, 0.3, 0.1)
"""Tuned on the real tables: the M_G of that part is a − b × colour + c × metals."""

# diagram

FIELD_LIKE_PRIOR = 0.02
"""Tuned on the real tables: the chance that a clump resembles no old population."""
REDDENINGS, REDDENING_PRIOR = (
    np.array([-1, 0, 1, 2, 3.5, 6]),
    np.array([0.2, 0.45, 0.22, 0.08, 0.03, 0.02]),
)
"""Tuned on the real tables: the reddenings that are tried, in errors of the field's own, and their
chances."""
MIN_REDDENING = 0.04
"""Tuned on the real tables, mag of BP−RP: the least reddening of a field, and its least error."""
BROAD_CMD, FINE_CMD = (0.7, 0.13), (0.3, 0.04)
"""Tuned on the compact mocks, mag of G and of colour: the two smoothings of the field's diagram."""
STEADYING_STARS = 20
"""Tuned on the wide mocks: it takes about so many stars of an object's motion, in one part of the
diagram, to correct the background there."""

# terms, shapes and priors

FREEDOM = 14
"""Tuned on the real tables: the degrees of freedom of Student's t for the errors of motions and
of colours, which makes them 8% wider than quoted."""
MOTION_CHI2 = 30.0
"""Derived: under that law, a member's χ² in motion exceeds this with a chance of 0.03%."""
CUT_REACH = 3.5
"""Derived: a cut that is this many errors away takes under 0.03% of the stars."""
RADIUS_SPREAD = 0.9
"""Tuned on the compact mocks: the spread of the prior on the logarithm of the half-light radius."""
MIN_RADIUS, MAX_RADIUS = 0.2 / 60, 40 / 60
"""Tuned on the real tables: its bounds. Anything wider cannot be told from a slope of the field."""
ORBITS = ((0.9, 140.0), (0.08, 280.0))
"""Tuned on the known satellites: their shares, each with a dispersion on one axis in km/s."""
FEW_STARS, PRIOR_POWER = 5.0, 3
"""Tuned on the compact mocks: below so many observed stars, the prior falls as this power."""
ELLIPTICITIES = (1.4, 2.5)
"""Tuned on the known satellites: the beta distribution of ellipticities, whose mean is 0.32."""
MAX_ELLIPTICITY = 0.9
"""Derived: no known satellite is flatter than this."""
MEMBER_ODDS = 0.75
"""Tuned on mocks of 8 to 1,500 stars with two profiles: a factor on the odds that are reported."""
FEW_POINTS, MANY_POINTS = 96, 2048
"""Derived: so many points sample a profile to about one star, below and above `RICH` members."""
DRAWS, DRAW_ROUNDS = 1024, 8
"""Derived: the draws in a round of importance sampling, which give an evidence to a few percent
once a fifth of them count, and the most rounds, each of which can narrow them fivefold."""

# fit

REACH, MIN_REACH, REACH_STARS = 7.0, 0.35, 1500
"""Tuned on the compact mocks: a fit takes the stars within so many half-light radii. Its disc has
at least this radius, unless a smaller one holds this many stars."""
EXTENT = 3.0
"""Derived: so many half-light radii hold 90% of a dwarf. A disc that would have more than
`CROWDED_STARS` ends there, and so does the ellipse that is reported."""
MOTION_MARGIN = 0.02
"""Tuned on the compact mocks, (mas/yr)²: added to the variances when the stars of a fit are chosen,
which leaves its motion room to change."""
PLUMMER_INFORMATION, SHEAR_INFORMATION = 4 / 3, 2 / 3
"""Derived: one star's Fisher information on the centre in half-light radii and on ln radius, and
that on each component of the shear."""
ROUND_BELOW = 40.0
"""Tuned on the compact mocks: a clump of fewer members is fitted as a circle."""
MAX_SHEAR = 2
"""Derived: the bound on each component of the shear, at which the ellipticity is 0.76 or more."""
DAMPING = 0.3
"""Tuned on the compact mocks: what is added to the information on each parameter, so that a clump
with no members stays where it is."""
BEYOND_CUT = 1.1
"""Tuned on the real clusters near the cut: the largest motion that is fitted, over the cut."""
REFERENCE_VOLUME = np.log((0.5 / 60) ** 2 * 0.1**2 * 0.3 * 0.3 * 0.01)
"""Derived, as a convention that shifts every ts alike: ln V is 0 for a centre that is known to
0.5′, a motion to 0.1 mas/yr, a radius and a richness to 30%, at a prior density of 0.01."""

# seeds

SEEDS = 12
"""Tuned on the compact mocks: the peaks that are fitted."""
SEED_GRIDS = (32, 16, 8)
"""Tuned on the compact mocks: the cells across the field for each size of kernel. A kernel is one
cell wide, which is 3.75′, 7.5′ and 15′ in a 2° field."""
MODULUS_EDGES, SPACINGS = (16.3, 17.6, 18.6, 19.6, 20.6), (1.2, 0.85, 0.65, 0.5, 0.43, 0.4)
"""Tuned on the compact mocks: the moduli that separate the bins of distance, and the step in mas/yr
between the motions that are tried in each bin."""
FASTEST = 3 * ORBITS[0][1]
"""Derived, km/s: the highest speed that is tried, which 1% of the usual orbits exceed."""
MAX_MOTIONS = 24
"""Tuned on the compact mocks with a wide cut: the most motions that are tried on one axis."""
MIN_SEED_ODDS = np.exp(-3)
"""Derived: `wavelet.starlet` gives no weight to a star of lower odds, so it is left out."""
PRIOR_WEIGHT = 0.22
"""Tuned on the compact mocks: what a peak's score gains, in standard deviations, for each e-fold of
its prior."""

# refit

RICH = 100.0
"""Tuned on the real tables: from this many members, a clump's own diagram and dispersion are
fitted."""
ERROR_SCALES, MAX_DISPERSION = (0.6, 3), 0.3
"""Tuned on the real clusters: the bounds of a rich clump's factor on the covariances, and that of
its dispersion in mas/yr, as in a globular cluster 7 kpc away."""
DOMINANT_CONTRAST, THIN_QUANTILE = 5.0, 0.15
"""Tuned on the real tables: an object may dominate its field if the peak of the map is so many
times this quantile of it."""
DOMINANT_DISCOUNT = 8
"""Tuned on the real tables: the stars that move with such an object start with so many times less
weight in the background."""
HALF_PEAK_RADIUS = 0.64
"""Derived: a Plummer profile falls to half of its peak at √(√2 − 1) half-light radii."""

# rivals

RIVAL_PENALTY = 10.0
"""Tuned on the troubled fields: what a rival must gain in ln L before it counts, since most places
have none."""
SHAPE_PENALTY = 15.0
"""Tuned on the ragged real tables and on flat mock dwarfs: the same for a sheet or a ridge of stars
like the clump's."""
QUASAR_GROUP, QUASAR_CONTRAST = 8.0, 3.0
"""Tuned on the real blank cones: a group of quasars has at most so many members, or so many times
their usual density."""
UNBOUND_DISPERSIONS = (0.6, 1.3)
"""Tuned on the real tables, mas/yr: the dispersions of stars that share a clump's colours and mean
motion but are not bound."""
BLUE_EDGE = 0.05
"""Tuned on the troubled fields, mag: the counts of stars of one colour change by e for each so much
reddening, which bounds what a window in the dust can add."""
UNEVENNESS, UNEVEN_RADIUS = 0.15, 0.7
"""Tuned on the troubled skies: the background may be wrong by this share under a clump whose radius
is so many degrees or more."""
ONE_SIDED = 0.4
"""Tuned on the troubled skies: a wide clump is not listed if the centroid of its covered part is
more than this many half-light radii from its centre. Half of a profile has about 0.6."""

# ridges and streams

RIDGE_RATIO, MIN_RIDGE_LENGTH, MIN_RIDGE_WIDTH = 6, 0.35, 0.02
"""Tuned on the mock streams: a ridge is at least so many times as long as it is wide, at least this
long, and at least this wide, all as standard deviations."""
RIDGE_GRADIENT = 0.25
"""Tuned on the mock streams, mas/yr a degree: the spread of the prior on the change of motion."""
RIDGE_POINTS, RIDGE_REACH = 1597, 4
"""Derived: a Fibonacci number of points samples a ridge, out to where under 0.01% of it is left."""
STRIP_ANGLES = 36
"""Derived: with so many directions, a strip strays by about twice `MIN_RIDGE_WIDTH` at the edge."""
STRIP_SIGMA = 4.0
"""Tuned on the mock streams: a ridge is fitted if a strip through a clump stands out by so many
standard deviations."""
RIDGE_SHARE = 0.01
"""Tuned on flat mock dwarfs: a ridge must add `SHAPE_PENALTY` to ln L, plus this share of the
clump's ts."""
RIDGE_MARGIN = 5.0
"""Tuned on flat mock dwarfs: what a ridge's further parameters gain in ln L by chance."""
RIDGE_UNEVENNESS = 0.25
"""Tuned on the troubled skies: as `UNEVENNESS`, since dust and Gaia's scans draw ridges too."""
MAX_STREAM_WIDTH, MAX_STREAM_DISPERSION = 0.2, 0.5
"""Tuned on the rehearsal: a ridge that is wider, or warmer in mas/yr, is a slope of the field."""
MAX_IN_FIFTH = 0.6
"""Tuned on whole synthetic skies: a stream has at most this share of its stars in the fullest fifth
of its length. Most ridges through one or two compact dwarfs have 0.7 or more."""
MAX_FLANK_RATIO = 2.0
"""Tuned on the rehearsal: the field's density differs by less than this between a stream's
sides."""

# objects and search

SEED_MARGINS = (14.0, 4.0)
"""Tuned on the compact mocks: the seeds are fitted in three stages. One takes part in the second
and in the third if its ts is within these margins of the least that is listed."""
KEPT_TS = 27.0
"""Tuned on the compact mocks: the least ts of an object."""
STRONG_TS, PASSES = 60.0, 5
"""Tuned on the real tables: an object of this ts is beyond doubt and may hide others, so the field
is seeded again, up to so many times. A ridge needs this ts to be listed."""
DOMINANT_TS = 45.0
"""Tuned on small blank cones: the least ts of an object that starts from the map and not a seed."""
FILLING_INSIDE = 0.6
"""Tuned on small blank cones: an object that fills a small table has this share of its stars in
it."""
SLOW = 5.0
"""Cited, mas/yr: the cut of Darragh-Ford et al. 2021, inside which every known dwarf moves."""
CUT_FACTOR = 3
"""Tuned on real stars with no cut: each further search takes motions so many times as fast."""
CENTRING = 512
"""Tuned on the real tables: the field of a last fit is centred on a HEALPix pixel of about this
nside over the zoom."""
SOLE_OWNER = 2 / 3
"""Derived: a star is listed with an object that is twice as likely to own it as all the others."""

# figures

UNKNOWN_SHAPE = 1.25
"""Tuned on the compact mocks: widens the error of the centre of a circle, since most dwarfs are
flat."""
MAX_MISSING_INFORMATION = 0.85
"""Tuned on the compact mocks: the most of the information on the motion that doubt about the
members takes away."""
ISOCHRONE_STARS = 20
"""Tuned on the wide mocks and the real tables: further members do not sharpen the choice among the
templates."""
MODULUS_FLOOR, M_V_FLOOR = 0.2, 0.1
"""Tuned on the real tables, mag: the errors of the modulus and of M_V that all stars share."""
MIN_PASSING = 0.2
"""Tuned on the real tables: the least chance of passing the cuts, which bounds one star's
weight."""
DEPTH_RANGE, DEPTH_SPREAD = 1.5, 0.2
"""Tuned on the real tables, mag: the range of G that shows a field's depth, and the spread of the
prior on that depth."""
COUNT_SLOPE = 0.1
"""Tuned on the real tables, dex a magnitude: the rise in the counts of field stars near G =
19.5."""

# p_field

COMPLETE_TS = KEPT_TS + 2
"""Derived: clumps are complete, and so are counted in a calibration, from one e-fold above the
least ts that is kept."""
MIN_AREA, AREA_POWER = 0.05, 0.65
"""Tuned on scrambled cones of 0.5°: false alarms go as this power of the area, from this share."""
FILLING_TAIL = (-20.0, 11.0)
"""Tuned on 7,405 blank cones of real sky: location and scale for a clump that fills its table."""
