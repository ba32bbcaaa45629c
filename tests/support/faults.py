"""Ways in which a job is disturbed while it writes."""

import errno
import itertools
import os
from contextlib import ExitStack, contextmanager, suppress
from unittest import mock


class Killed(BaseException):
    pass


@contextmanager
def before_each(functions, act):
    """Call `act` with a count from 0, before each call of these functions of `os`."""
    count = itertools.count()

    def watched(real):
        def function(*arguments, **keywords):
            act(next(count))
            return real(*arguments, **keywords)

        return function

    with ExitStack() as stack:
        for name in functions:
            stack.enter_context(mock.patch(f"os.{name}", watched(getattr(os, name))))
        yield


@contextmanager
def killed_after(changes):
    """Let a job change so many names on the disk. After that it cannot even clean up."""

    def kill(count):
        if count >= changes:
            raise Killed

    with before_each(("replace", "rename", "unlink"), kill), suppress(Killed):
        yield


def failing(function, after=0, number=errno.ENOSPC):
    """Let a function of `os` work so many times, and then fail."""

    def fail(count):
        if count >= after:
            raise OSError(number, os.strerror(number))

    return before_each([function], fail)


@contextmanager
def read_only(folder):
    """Refuse to make or rename anything in a folder, even for root."""

    def guarded(real):
        def function(path, *arguments, **keywords):
            if os.path.abspath(path).startswith(os.path.abspath(folder)):  # noqa: PTH100
                raise OSError(errno.EROFS, os.strerror(errno.EROFS))
            return real(path, *arguments, **keywords)

        return function

    with ExitStack() as stack:
        for name in ("mkdir", "replace", "rename"):
            stack.enter_context(mock.patch(f"os.{name}", guarded(getattr(os, name))))
        yield
