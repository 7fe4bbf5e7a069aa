"""The failures that users are told about in one plain message, and the exit code of each."""


class ScdcError(Exception):
    """A failure whose message says all that the user needs; no traceback is shown."""

    exit_code = 1


class InputError(ScdcError):
    """Bad input. The message names the file, the cause and the mend."""

    exit_code = 2


class RankError(ScdcError):
    """The ranks did not meet, or cannot talk."""


class Stopped(ScdcError):
    """A signal or the time budget ended the work early. Progress is saved."""

    exit_code = 75
