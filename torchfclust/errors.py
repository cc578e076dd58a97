"""What the package raises and warns."""

import warnings


class InputError(ValueError):
    """The data, a setting or a run directory cannot be used. The message names the cause."""


class Notice(UserWarning):
    """Something the user should know about a run that goes on regardless."""


def notify(message: str) -> None:
    """Tell the user, in a way that `warnings` filters can silence or turn into an error."""
    warnings.warn(message, Notice, stacklevel=2)
