"""The record of what a reader skipped, recoded or guessed."""

from dataclasses import dataclass, field

from bayes_jmcm.errors import DataWarning, warn


@dataclass
class Remarks:
    notes: list[str] = field(default_factory=list)
    cautions: set[str] = field(default_factory=set)

    def note(self, text: str) -> None:
        """Something that the file made clear."""
        self.notes.append(text)

    def caution(self, text: str) -> None:
        """Something that the user should check, so it is a warning too."""
        self.notes.append(text)
        self.cautions.add(text)
        warn(text, DataWarning)

    def repeat(self, other: "Remarks") -> None:
        """Those of another process, whose warnings nobody saw."""
        for text in other.notes:
            (self.caution if text in other.cautions else self.note)(text)
