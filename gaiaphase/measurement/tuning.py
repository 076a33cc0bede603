"""Every adjustable number of a measurement, marked as in `likelihood.constants`.

The other modules know it as `t`. A change that moves a result needs a higher `TARGET_MODEL`.
"""

# beliefs

SIZE, SIZE_SPREAD = 2.5, 1.1
"""Tuned: with no size given, the median in arcmin and the spread of its logarithm."""
SIZE_ERROR, ROUGH_SIZE_ERROR = 0.25, 0.7
"""Tuned: that spread for a size that is given without an error, and for a rough one."""
CENTRE_ERROR, ROUGH_CENTRE_ERROR = (0.3, 0.2), (1.0, 1.0)
"""Tuned: a place without an error is good to so many half-light radii, and arcmin besides."""
CENTRE_FREEDOM, GIVEN_FREEDOM = 4, 100
"""Tuned: the degrees of freedom of that error, which has tails, and of one that is given."""
ELLIPTICITY_ERROR, ANGLE_ERROR, MODULUS_ERROR = 0.15, 20.0, 0.25
"""Tuned: the other errors that are not given. The angle is in degrees, and the modulus in mag."""
MIN_ERRORS = (1e-3, 1e-3, 0.1, 1e-3)
"""Derived: the least errors of a size's logarithm, ellipticity, angle and modulus; not zero."""
TENSION = 3.0
"""Tuned: a figure is at odds with its prior beyond this many of their joint errors."""

# evidence

SHAPES, SHAPE_SIGMAS, SHAPE_REACH = 32, 1.4, 3.0
"""Tuned: the profiles tried; the most σ that their sizes lie from the median; the radii taken."""
MOST_STARS = 50_000
"""Tuned: the most stars round a target that are taken, which bounds time and memory."""
RICHNESSES, CROWD_RICHNESS = (3.0, 25.0), 1.5
"""Tuned: the range of stars tried. Its top is at least this times the root of the field's in it."""
BAND_WIDTH, BAND_SIGMAS = 0.35, 2.5
"""Tuned: the step in modulus between the distances tried, and the most σ from a given one."""
MOTIONS, FINEST_SPACING, FASTEST = 1400, 0.12, 430.0
"""Tuned: about how many motions are tried, their least spacing in mas/yr, and the top km/s."""
ANY_MOTION = (0.03, 0.7)
"""Tuned: the chance of a motion anywhere inside the cut, and the spacing of those."""
MIN_RATIO, MIN_ODDS = 0.1, 0.02
"""Tuned: a star with a lower u/b without the profile, or lower odds, is left out of a trial."""
LIMIT_ODDS = 1e-3
"""Tuned: those odds for an upper limit, which the stars that are left out would make too low."""
LIMIT_LEVEL, LIMIT_STEPS, LIMIT_DISTANCE = 0.95, 12, 100.0
"""Tuned: the probability of an upper limit, the richnesses tried for it, and its default kpc."""

# blanks

POOL_STARS, POOL_FACTOR = 3000, 2.5
"""Tuned: blank places draw on the nearest so many stars, or so many times those of the target."""
BLANKS, BLANKS_AT_ONCE, BLANK_WORK = (200, 2000), 100, 2.5e7
"""Tuned: the fewest and most blank places, those of one step, and the terms that they may cost."""
ENOUGH_BETTER, TAIL_BLANKS, TAIL_SCALE, FAR_BEYOND = 60, 8, 1.25, 20.0
"""Tuned: stop when so many do better. Beyond the best so many, the chance falls by e for each so
much in ln B, and so far beyond them no more are drawn."""

# posterior

CULLED_CHI2, WINDOW = 45.0, (6.0, 0.15, 2.0)
"""Tuned: the χ² that rules a star out; a mode spans so many errors, within these mas/yr."""
DISC_RADII, MAX_SIZE_IN_DISC = 9.0, 0.7
"""Tuned: the disc, in half-light radii of the quick fit, and the largest size as a share of it."""
COARSE_CELLS, FINE_CELLS, FINE_BELOW = (1.3, 16), (1.12, 64), 0.9
"""Tuned: the ratio of rings and the sectors that sum what is not observed; fine below this f."""
OUTERMOST, SUBSAMPLES = 10.0, 5
"""Tuned: those cells reach out to so many discs; each is sampled so many times on each axis."""
EXPONENTIAL_SCALE = 1.678
"""Derived: the half-light radius of an exponential profile, in its scale lengths."""
MIN_STARS = 1.5
"""Tuned: the least λ of something that was detected."""
ISOCHRONE_ERROR = 0.1
"""Tuned, mag: the error in the modulus that all of a dwarf's stars share."""
GRID_ERROR = 0.25 / 12**0.5
"""Derived, mag: that of a modulus which is rounded to the nearest template's."""

# sampling

WALKERS, BURN_IN, STEPS, MAX_STEPS, DRAWS = 64, 400, 900, 6000, 4000
"""Tuned: of the ensemble; steps dropped, added at a time, and at most; the samples kept."""
STEP_LENGTH, THINNING, GROUPS = 0.3, 5, 4
"""Tuned: a move, over the gap between two walkers; steps to a stored one; chains in R̂."""
STUCK = 25.0
"""Tuned: a walker this far below the median in ln P after the burn-in restarts from another."""
MIN_EFFECTIVE, MAX_R_HAT = 400, 1.05
"""Cited: converged chains have so many effective samples (Vehtari et al. 2021), and a lower R̂."""

# summary

MEMBER_ODDS, MEMBER_ODDS_SPREAD = 0.74, 0.2
"""Tuned on mocks: a factor on the odds of membership, as in the search, and the spread of its
logarithm from one kind of dwarf to another."""
FLOORS = (0.04, 0.0, 0.1)
"""Tuned: errors that no number of stars lowers: of the size's logarithm, the modulus and M_V."""
NO_G_FLOOR = 0.35
"""Tuned on real dwarfs: that of M_V in a table with no G, whose depth is unknown."""
CROWDED_FLOORS, SMALL_FLOORS = (0.5, 0.25, 0.4), (0.35, 0.1, 0.4)
"""Tuned on real clusters: those added for a crowded object, and for a table of few stars."""
MIN_MEMBER = 0.01
"""Tuned: the least probability that is listed."""

# upper_limits

MIN_INSIDE_CUT, PEAK_CONTRAST = 0.9, 2.0
"""Tuned: a limit needs this chance of a motion inside the cut, and a map below this many times its
median."""

# cautions

CROWDED = 150.0
"""Tuned: Gaia loses stars where an object has more than this many to a square arcmin."""
SMALL_AREA = 5.0
"""Tuned: a table of fewer half-light circles leaves much of a profile to be extrapolated."""
CENTRE_SCATTER = 0.05
"""Tuned, half-light radii: by this much two good centres of a rich object may differ."""

# scene and assessment

SCALE_SIZES = {2: 24.0, 8: 100.0, 20: 240.0}
"""Tuned: the largest half-light radius, in arcmin, that a field of each scale is chosen for."""
SURE_TS = 45.0
"""Tuned: from this ts an object of the search is no chance clump, and leaves the background."""
SAME_PLACE, SAME_SIZE = (1.0, 1.5, 6.0), 4.0
"""Tuned: an object is the target within so many radii, or arcmin (or, if rough, these), and this
factor in size."""
REFIT_TS = 10.0
"""Tuned: a fit of a lower ts leaves the background as it is."""
SECOND_MOTION, SECOND_SHARE, SECOND_FACTOR = (0.4, 4.0), 0.05, 3
"""Tuned: another mode lies beyond so many mas/yr or errors. It holds this share of B, or is
detected at a level so many times lower."""
FARTHEST = 23.0
"""Derived: the apparent modulus at which Gaia sees only the top magnitude of the giant branch."""
MIN_COVERED, BACKGROUND_AREA, BACKGROUND_STARS = 0.25, 10.0, 100
"""Tuned: the least share of a target that is covered; and the least area, in half-light circles,
and stars that give it a background."""
