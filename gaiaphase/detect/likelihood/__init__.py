"""The star-by-star likelihood method.

The stars of a field are a Poisson process: a background, and perhaps a dwarf of richness λ. The
log likelihood ratio of a dwarf against none, and a star's membership probability, are

    ln L = Σᵢ ln(1 + λ uᵢ/bᵢ) − λ f            pᵢ = λ uᵢ / (λ uᵢ + bᵢ)

where u is the dwarf's normalised density in position, motion, parallax, colour, magnitude and
flags, b is the background's, and f is the observed fraction of the dwarf. This is the likelihood
of ugali (Bechtol et al. 2015), with the motions of Pace & Li 2019. Clumps are ranked by

    ts = 2 ln L + 2 ln V − A

where V is the prior volume that fits about as well, and A is what other explanations take away.

One field goes through these modules in turn:

    data           the stars, in the field's axes, with missing values filled in
    background     b: `sky_grid` (position) × `mixture` (motion, parallax, flags) × `photometry`
                   (colour and magnitude, after `dust`)
    seeds          where to start: wavelet peaks of stars weighted for each distance and motion
    fit            all seeds climb ln L at once. u is `signal` × `isochrones`; `terms` evaluates
                   u/b for the stars round each clump, and V comes from `priors`
    refit          each good clump again, against a background from which its stars are left out
    alternatives   A: would more of the field's own sources explain it as well?
    unevenness     A again: would a background that is a little wrong?
    streams        is it a band, or the core of one? `strips` gives a start, and `bands` the fit
    objects        the loop over those, strongest object first, until nothing more is found
    uncertainties  each object's errors; `traits` has its distance and shape, `luminosity` its M_V
    p_field        from ts to the chance that a field with no dwarf does as well
    search         members and output columns; `segments` has those of streams
    centred        all of that once more, in a field centred on each clump

The modules state the equations, and call `loops` for what is done star by star.

Every adjustable number stands in `constants`, which the others know as `c`. Positions lie in the
field's tangent plane and run from −1 to 1 across it, whatever its width: they are degrees in a 2°
field, and `zoom` degrees in a wider one. Motions are mas/yr along its axes. docs/likelihood.md
derives the method, and docs/results.md has its results.
"""
