"""The errors that a user can cause. Each gives a place, a cause and a remedy."""


class IbmsimError(Exception):
    """Base of every error that ibmsim reports without a traceback."""

    exit_code = 1

    def __init__(self, cause: str, remedy: str = "", place: str = "") -> None:
        super().__init__(cause, remedy, place)
        self.cause, self.remedy, self.place = cause, remedy, place

    def __str__(self) -> str:
        head = f"{self.place}: {self.cause}" if self.place else self.cause
        return f"{head}\n{self.remedy}" if self.remedy else head


class InputError(IbmsimError):
    """A scenario, census, option or folder that cannot be used as given."""

    exit_code = 2


class RunError(IbmsimError):
    """A simulation or a solver could not go on, for instance at a negative rate."""


class CappedError(RunError):
    """The population outgrew `run.max_individuals`."""


def at_time(error: RunError, time: float) -> RunError:
    """The same error, saying when it happened."""
    return RunError(f"{error.cause} (t = {time:.6g})", error.remedy, error.place)
