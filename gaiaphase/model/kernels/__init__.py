"""The compiled loops of the background. Each serves the module that states its equations.

In here `c` is the `record` of the model's constants. Terms are single precision.
"""
