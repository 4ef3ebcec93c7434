"""The topics of one deployment."""

from collections.abc import Iterator

MAX_MESSAGE_BYTES = 8 * 2**20


class Topics:
    def __init__(self, prefix: str) -> None:
        self.observations = f"{prefix}.observations"
        self.groups = f"{prefix}.groups"
        self.posteriors = f"{prefix}.posteriors"
        self.rejected = f"{prefix}.rejected"
        self.effects = f"{prefix}.effects"
        self.sources = f"{prefix}.sources"

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self).values())
