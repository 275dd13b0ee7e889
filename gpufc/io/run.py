"""A run as it is found: names and paths only, small enough to send to a worker."""

from dataclasses import dataclass

# These entities tell apart the forms of one acquisition.
SPATIAL_ENTITIES = ("space", "cohort", "res", "den")


@dataclass(frozen=True, slots=True)
class Run:
    """One scan in one space, and the files that belong to it.

    Paths are absolute, and links are not resolved.
    """

    # In the order of the file's name, from "sub" on, without "desc". Values hold only ASCII
    # letters, digits and "+", so that a name never leads outside a folder.
    entities: tuple[tuple[str, str], ...]
    bold: str  # the image; for an ingested run, the store
    form: str  # "volume" or "surface" (CIFTI)
    sidecars: tuple[str, ...] = ()  # JSON files that apply, the most specific first
    tr: float | None = None  # given by the user, in seconds; wins over sidecars and headers
    confounds: str | None = None
    mask: str | None = None
    stored: bool = False  # `bold` is a scan store, which holds everything under `name`

    @property
    def name(self) -> str:
        return "_".join(f"{key}-{value}" for key, value in self.entities)

    def entity(self, key: str) -> str | None:
        return dict(self.entities).get(key)
