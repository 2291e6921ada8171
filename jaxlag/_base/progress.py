"""Progress bars."""

from typing import Any


def progress_bar(name: str, shown: bool, **options: Any) -> Any:
    """A tqdm bar, which is silent unless it is `shown`. Importing jaxlag does not load tqdm."""
    from tqdm.auto import tqdm

    return tqdm(desc=name, disable=not shown, **options)
