"""The exceptions and the warning that users can meet."""


class GaiaphaseError(Exception):
    """Work could not be finished: a full disk, a lost cluster, a failing server. Exit code 1."""


class InputError(GaiaphaseError, ValueError):
    """A file, option or setting cannot be used; the message names it and the cause. Exit code 2."""


class GaiaphaseWarning(UserWarning):
    """The work goes on, but the result needs care."""
