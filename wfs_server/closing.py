"""The `with` block of what has to be closed."""

from typing import Self


class Closing:
    """Leaving a `with` block calls `close`."""

    def close(self) -> None:
        raise NotImplementedError

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
