"""The failures that a user can meet. Each carries the exit code of the command line."""


class NoisyaggError(Exception):
    """A failure whose message names the cause and the way out."""

    exit_code = 1


class InputError(NoisyaggError):
    """A bad config, file or usage."""

    exit_code = 2


class ComputationError(NoisyaggError):
    """The computation or a write failed."""


class Interrupted(NoisyaggError):
    """The run was stopped, as by Ctrl-C. Running it again goes on from its checkpoint, if any."""

    exit_code = 75
