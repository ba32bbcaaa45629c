"""Messages for the user. A command's result holds them, and the logger ``hqrf`` gets them at once.

A front end can therefore show them afterwards, or while a long job runs.
"""

import logging
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import ParamSpec, TypeVar

logger = logging.getLogger("hqrf")


@dataclass(frozen=True)
class Notice:
    """A message of a command. A warning asks the user to look at something."""

    text: str
    is_warning: bool


@dataclass(frozen=True)
class Result:
    """The base class of commands' results. `notices` holds each message once, in order."""

    notices: tuple[Notice, ...] = field(default=(), kw_only=True, compare=False, repr=False)


_Options = ParamSpec("_Options")
_Result = TypeVar("_Result", bound=Result)

_collectors: ContextVar[tuple[list[Notice], ...]] = ContextVar("collectors", default=())


def inform(text: str) -> None:
    _give(Notice(text, is_warning=False))


def warn(text: str) -> None:
    _give(Notice(text, is_warning=True))


def with_notices(command: Callable[_Options, _Result]) -> Callable[_Options, _Result]:
    """Collect a command's messages into its result's `notices`. Each thread has its own."""

    @wraps(command)
    def collecting(*arguments: _Options.args, **keywords: _Options.kwargs) -> _Result:
        notices: list[Notice] = []
        token = _collectors.set((*_collectors.get(), notices))
        try:
            result = command(*arguments, **keywords)
        finally:
            _collectors.reset(token)
        return replace(result, notices=tuple(dict.fromkeys(notices)))

    return collecting


def _give(notice: Notice) -> None:
    for notices in _collectors.get():
        notices.append(notice)
    logger.log(logging.WARNING if notice.is_warning else logging.INFO, "%s", notice.text)
