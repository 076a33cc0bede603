"""`measure`: targets at known places, from a list to a folder of results.

One target, from its stars to its figures:

    outcome, tuning      what goes in and comes out, and every adjustable number
    assessment           `assess`, which takes the steps below
    priors, hypothesis   the priors, and the test of a dwarf that has them
    evidence, blanks     its Bayes factor and that of blank places, with kernels in `products`
    upper_limits         the result if it is not detected
    quick_fit, cautions  the search's figures, the test of each prior against them, and the flags
    posterior, sampling  the posterior with its kernel in `walker_odds`, and the sampler
    summary              the figures from the samples

A list of targets:

    measuring, measured  `measure`, and the `Measurements` that it returns
    target_lists         the targets, from a table, a name, a position or a run
    target_work          batches of neighbours, and the task that measures one
    measure_store        the folder, its record, and the targets that are done
    collecting           the tables of the whole list, with `layouts` and `region_files`
"""
