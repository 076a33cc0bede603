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
    objects        the loop over those four, strongest object first, until nothing more is found
    uncertainties  each object's errors and distance
    p_field        from ts to the chance that a field with no dwarf does as well
    search         members and output columns

Every adjustable number stands in `constants`, which the others know as `c`. Angles are degrees in
the field's tangent plane, and motions are mas/yr along its axes. docs/likelihood.md has results.
"""
