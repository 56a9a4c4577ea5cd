"""The errors and warnings that jaxclust raises."""


class InputError(ValueError):
    """Data or settings that cannot be used. The message names the cause and the remedy.

    Examples
    --------
    >>> jc.RPC([[1, 2], [2, 1]], max_cluster=2)
    Traceback (most recent call last):
    jaxclust.errors.InputError: RPC has no option 'max_cluster'. Did you mean 'max_clusters'?
    """


class SamplingError(RuntimeError):
    """A chain reached a state that is not finite. The message names the update that gave it."""


class ConvergenceWarning(UserWarning):
    """The draws may not represent the posterior."""


class DataWarning(UserWarning):
    """Rows were left out, or a value was read in a way that the user should check."""
