"""The errors that all readers share."""

import importlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

from ...core._checks import check_choice, listed

T = TypeVar("T")


def choose(tables: Mapping[Any, T], chosen: Any, option: str) -> T:
    """The table that was asked for, or the only one."""
    if not tables:
        raise ValueError("The file holds no table. Export it again.")
    if chosen is not None:
        check_choice(option, chosen, list(tables))
        return tables[chosen]
    if len(tables) > 1:
        raise ValueError(
            f"The file holds several tables: {listed(tables, 20)}. Choose one, as in {option}={next(iter(tables))!r}."
        )
    return next(iter(tables.values()))


@contextmanager
def naming(path: object) -> Iterator[None]:
    """Put the file's name before the message of any ValueError."""
    try:
        yield
    except ValueError as error:
        if not isinstance(path, str | PathLike):
            raise
        raise ValueError(f"{Path(path).name}: {error}") from error.__cause__


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Turn whatever another library raises on a damaged file into one clear error."""
    try:
        yield
    except (ImportError, MemoryError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:  # A library written in Rust may panic, which is no Exception.
        raise ValueError(
            f"The file cannot be read as {kind} ({type(error).__name__}: {str(error).strip()[:300]}). It may "
            "be damaged, cut short or of another format: export or download it again."
        ) from error


def require(module: str, extra: str) -> ModuleType:
    """Import an optional reader, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"This format needs {module}. Install it with: pip install 'relsurv_est[{extra}]'") from error
