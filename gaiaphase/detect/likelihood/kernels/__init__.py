"""The compiled loops of the search, which are tested against `gaiaphase.model.Model`.

In here `c` is the `record` of the model's constants. Terms are single precision, and the sums that
make up ln L are double.
"""
