"""Every adjustable number of a measurement, marked as in `gaiaphase.model.constants`.

A tuned one names the part of `benchmarks.validation.measure` or `measure_real` that it was tuned
on. The other modules import this one as `t`. A folder of measurements records a digest of it.
"""

# priors

SIZE, SIZE_SPREAD = 2.5, 1.1
"""Tuned on the faint mocks, which the search's own prior confirms less often: with no size given,
the median r_half in arcmin for a 2° field, and the spread of its logarithm."""
SIZE_ERROR, ELLIPTICITY_ERROR, ANGLE_ERROR, MODULUS_ERROR = 0.25, 0.15, 20.0, 0.25
"""Tuned on the known objects: the errors of values that are given without one. They are of
ln r_half, of the ellipticity, of the angle in degrees and of the distance modulus in mag."""
CENTRE_ERROR, ROUGH_CENTRE_ERROR = (0.3, 0.2), (1.0, 1.0)
"""Tuned on the known objects: a place without an error, and a rough one, are good to so many
half-light radii, and so many arcmin besides."""
MIN_ERROR = 1e-3
"""Derived: a prior is at least this wide, which keeps its density finite."""
TENSION = 3.0
"""Tuned on the known objects: a value is at odds with its prior beyond this many errors."""
SURPRISE = 0.05
"""Tuned on the faint mocks: the chance that is kept for the unexpected. That is wrong priors, a
motion that no bound orbit gives, or a second mode."""

# evidence

PROFILES, PROFILE_SIGMAS = 32, 1.4
"""Tuned on the faint mocks: the profiles in the sum, and the most σ by which their sizes and their
centres differ from the prior's."""
MOST_STARS = 50_000
"""Tuned on the time and memory of wide targets: the most stars that the sum takes."""
RICHNESSES = (3.0, 25.0)
"""Tuned on the faint mocks: the range of λ in the sum."""
MODULUS_STEP, MOTIONS = 0.35, 1400
"""Tuned on the faint mocks and their time: the width in mag of a bin of distance, and about how
many motions all bins have together."""
MIN_RATIO, MIN_ODDS = 0.1, 0.02
"""Tuned on the faint mocks and their time: a trial leaves out a star of lower R or lower odds."""

# blanks

POOL_STARS, POOL_FACTOR = 3000, 2.5
"""Tuned on the blank places: their stars are drawn from the nearest so many, or from so many times
those of the target."""
BLANKS, BLANK_WORK, ENOUGH_BETTER = (200, 2000), 2e7, 40
"""Tuned on the blank places and their time: the fewest and the most, and the products that they may
cost. They are drawn `ENOUGH_BETTER` at a time, until that many do better than the target."""
TAIL_BLANKS, TAIL_SCALE = 8, 1.25
"""Tuned on the blank places: beyond the best so many, the chance falls by e for each so much in
ln B."""

# upper_limits

LIMIT_LEVEL, LIMIT_DISTANCE = 0.95, 100.0
"""Derived, as conventions of the output: the level of a limit, and its kpc if none is given."""
MIN_COVERED = 0.25
"""Tuned on the small real tables: the least share of a target that is covered."""
FARTHEST = 23.0
"""Derived: the apparent modulus at which Gaia sees only the top magnitude of the giant branch."""

# posterior and sampling

WINDOW = (6.0, 0.15, 2.0)
"""Tuned on the mocks' intervals: a mode spans so many errors of the motion, within these mas/yr."""
ISOCHRONE_ERROR = 0.1
"""Tuned on the known objects, mag: the error in the modulus that all of a dwarf's stars share."""
EXPONENTIAL_SCALE = 1.678
"""Derived: the half-light radius of an exponential profile, in its scale lengths."""
GRID_ERROR = 0.25 / 12**0.5
"""Derived, mag: the error of a modulus that is rounded to the nearest template's."""
WALKERS, STEPS, MAX_STEPS, THINNING = 64, 500, 6000, 5
"""Tuned on the mocks' time: the walkers, the steps that are taken at a time and at most, and the
steps for each that is stored."""
MIN_EFFECTIVE, MAX_R_HAT, GROUPS = 400, 1.05, 4
"""Cited: converged chains have so many effective samples and a lower R̂, which is taken over at
least four chains (Vehtari et al. 2021)."""
DRAWS = 10 * MIN_EFFECTIVE
"""Derived: the samples that are saved, which are enough to lose few of the effective ones."""

# quick_fit, summary and cautions

PROFILE_FLOOR = 0.04
"""Tuned on the known objects: the error that no number of stars lowers in ln r_half, in the
ellipticity, in the angle in radians, and in the centre in half-light radii."""
DOUBT_FLOORS = (0.5, 0.25, 0.4)
"""Tuned on the real clusters: what a crowded object, or a table of few stars, adds to that error,
to that of the modulus and to that of M_V."""
MEMBER_ODDS_SPREAD = 0.2
"""Tuned on the mocks' intervals: the spread of ln `MEMBER_ODDS` between kinds of dwarf."""
MIN_MEMBER = 0.01
"""Derived, as a convention of the output: the least probability that is listed."""
CROWDED = 150.0
"""Tuned on the real clusters: Gaia loses stars where an object has more to a square arcmin."""

# assessment

SIZE_PER_WIDTH = 12.0
"""Tuned on the wide mocks: a field serves up to this r_half, in arcmin for each degree of it."""
