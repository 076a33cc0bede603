"""The likelihood's hot loops, compiled. Each serves the module that states its equations.

The plain NumPy forms that they are tested against are in tests/detect/plain. In here `c` is the
`record` of the likelihood's constants. Terms are single precision, and long sums are double.
"""
