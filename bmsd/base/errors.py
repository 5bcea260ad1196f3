"""The one exception that users are meant to see."""


class InputError(ValueError):
    """A file, flag or setting is unusable. The message gives the cause and the cure; commands exit with 2."""
