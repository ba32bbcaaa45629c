"""The errors that a user can correct. A message should name the file or key, and what to do."""


class HqrfError(Exception):
    """Base of every error that hqrf raises on purpose."""


class DataError(HqrfError):
    """A case or a file cannot be read, used or written. The command exits with status 1."""


class ConfigError(HqrfError):
    """A config or an argument is wrong. The command exits with status 2."""


class InputError(DataError):
    """The fault lies with one case or file. A batch names it, and goes on with the others."""


class MachineError(DataError):
    """The disk, the memory or the cluster has failed, not a case. A batch stops, and can resume."""
