"""Progress bars."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.theme import Theme

from .._types import Advance

#: The colours of this thread's bars.
THEME: ContextVar[Theme | None] = ContextVar("theme", default=None)


@contextmanager
def themed(theme: Theme | str | None) -> Iterator[None]:
    """Give the bars within a theme."""
    if not isinstance(theme, Theme | None):
        raise TypeError(f"`progressbar_theme` must be a rich.theme.Theme, not {theme!r}.")
    token = THEME.set(theme)
    try:
        yield
    finally:
        THEME.reset(token)


@contextmanager
def progress(show: bool, label: str, total: int | None = None) -> Iterator[Advance]:
    """Yield a function that moves a bar on by a count."""
    if not show:
        yield lambda count: None
        return
    columns = (TextColumn(label), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True, theme=THEME.get())) as bar:
        task = bar.add_task(label, total=total)
        yield lambda count: bar.advance(task, count)
        bar.update(task, total=bar.tasks[0].completed)
