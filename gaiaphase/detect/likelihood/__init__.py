"""The search of a field with the likelihood of `gaiaphase.model`.

Clumps are ranked by

    ts = 2 ln L + 2 ln V − A

where V is the prior volume that fits about as well, and A is what rival explanations take away. A
field goes through these modules in turn:

    preparation    its stars, in the field's axes and with missing values filled in
    seeds          where to start: wavelet peaks of the stars, weighted for each distance and motion
    fit            all seeds climb ln L at once. This is the fast form of the default `Model`
    refit          each good `clump` again, against a background that leaves its own stars out
    further_terms  the same with any terms that a user has added
    rivals         A: would the field's own sources, a slope or a step explain it as well?
    streams        is it a ridge instead, or the core of one? `ridges` has that fit
    objects        the loop over those, strongest first, until nothing more is found
    figures        each object's errors, distance and shape; `luminosity` has its M_V
    p_field        from ts to the chance that a field with no dwarf does as well
    search         the members and the output columns
    last_fit       all of that once more, in a field that is centred on each clump

The modules state the equations, and call `kernels` for what is done star by star. Lengths are in
field units. docs/likelihood.md derives the method, and docs/results.md has its results.
"""
