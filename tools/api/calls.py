"""What every public function does with errors and warnings."""

import functools
import warnings
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

from edge_agent.common.errors import InputError, missing_extra

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_pending: ContextVar[list[str] | None] = ContextVar("pending_warnings", default=None)


class PlantwatchWarning(UserWarning):
    """What a command would print as a warning."""


class MissingExtra(InputError, ImportError):
    """The call needs a library that the plain install lacks. The text has the install command."""


def warn(texts: Iterable[str]) -> None:
    """They are given when the public call ends, so that they name the user's line."""
    pending = _pending.get()
    assert pending is not None
    pending += texts


def public(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    @functools.wraps(function)
    def call(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        if _pending.get() is not None:
            return function(*arguments, **keywords)
        token = _pending.set(pending := list[str]())
        try:
            return function(*arguments, **keywords)
        except ModuleNotFoundError as error:
            if not (needs := missing_extra(error)):
                raise
            raise MissingExtra(f"{function.__name__} {needs}") from None
        except OSError as error:
            said = f"{error.filename}: {error.strerror}" if error.filename else str(error)
            raise InputError(said) from error
        finally:
            _pending.reset(token)
            for text in dict.fromkeys(pending):
                warnings.warn(text, PlantwatchWarning, stacklevel=2)

    return call
