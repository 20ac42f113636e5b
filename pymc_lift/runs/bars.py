"""Progress bars for whole chains, in the styles that `pymc.sample` offers."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeAlias

from rich.console import Console, RenderableType
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn
from rich.theme import Theme

from pymc_lift.errors import InputError

# Tells how many draws each chain has made.
Counts: TypeAlias = Callable[[], Sequence[int]]


class _Polling(Progress):
    """Asks for the counts whenever rich's own thread redraws, since ours may be sampling."""

    def __init__(self, counts: Counts, console: Console | None) -> None:
        self._counts = counts
        columns = *self.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn()
        super().__init__(*columns, console=console)

    def get_renderables(self) -> Iterable[RenderableType]:
        for task, count in zip(self.task_ids, self._counts(), strict=False):
            self.update(task, completed=count)
        return super().get_renderables()


@dataclass(frozen=True)
class Bars:
    """PyMC's ``progressbar`` and ``progressbar_theme``. A theme in CSS has no effect."""

    style: bool | str
    theme: Theme | str | None

    def __post_init__(self) -> None:
        words = set(self.style.split("+")) - {"stats"} if isinstance(self.style, str) else {"split"}
        if words not in ({"split"}, {"combined"}):
            raise InputError(
                f"progressbar must be True, False, 'split' or 'combined', not {self.style!r}."
            )

    @contextmanager
    def shown(self, counts: Counts, length: int) -> Iterator[None]:
        """Display the bars of chains of one length, while the enclosed calls run them."""
        if not self.style:
            yield
            return
        chains, combined = len(counts()), "combined" in str(self.style)
        console = Console(theme=self.theme) if isinstance(self.theme, Theme) else None
        titles = [f"{chains} chains"] if combined else [f"Chain {k}" for k in range(chains)]
        with _Polling((lambda: [sum(counts())]) if combined else counts, console) as bars:
            for title in titles:
                bars.add_task(title, total=length * chains // len(titles))
            yield
