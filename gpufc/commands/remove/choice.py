"""What `gpufc remove` has been asked to take out of OUT."""

from collections.abc import Callable
from typing import NamedTuple


class Choice(NamedTuple):
    """An empty list stands for all."""

    people: list[str]
    atlases: list[str]
    variants: list[str]

    @property
    def is_whole_people(self) -> bool:
        return not (self.atlases or self.variants)

    def has_person(self, *subjects: str) -> bool:
        return not self.people or not set(self.people).isdisjoint(subjects)

    def has_key(self, atlas: str, variant: str) -> bool:
        has_atlas = not self.atlases or atlas in self.atlases
        return has_atlas and (not self.variants or variant in self.variants)


class Removal(NamedTuple):
    part: str
    atlas: str
    variant: str
    name: str
    carry_out: Callable[[], None] | None  # None, if another removal takes it along


def subject_of(name: str) -> str:
    """Return the subject in the name of a result or a run; "" for any other name."""
    first = name.partition("_")[0]
    return first.removeprefix("sub-") if first.startswith("sub-") else ""
