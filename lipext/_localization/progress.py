"""A bar over a plan's steps. It shows no times, which could leak."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(total: int, shown: bool) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances the bar."""
    if not shown:
        yield lambda steps: None
        return
    from tqdm import tqdm

    layout = "lipext |{bar:30}| {n_fmt}/{total_fmt} steps"
    with tqdm(total=total, bar_format=layout, mininterval=0, miniters=1) as bar:
        yield bar.update
