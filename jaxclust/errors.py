"""The errors and warnings that jaxclust raises."""


class InputError(ValueError):
    """Data or settings that cannot be used. The message names the cause and the remedy."""


class SamplingError(RuntimeError):
    """A chain reached a state that is not finite. The message names the block."""


class ConvergenceWarning(UserWarning):
    """The draws may not represent the posterior."""


class DataWarning(UserWarning):
    """Rows were left out, or a value was read in a way that the user should check."""
