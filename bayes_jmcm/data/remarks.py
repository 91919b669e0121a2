"""The record of what a reader skipped, recoded or guessed."""

from dataclasses import dataclass, field

from bayes_jmcm.errors import DataWarning, warn


@dataclass
class Remarks:
    notes: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        """Something that the file made clear."""
        self.notes.append(text)

    def caution(self, text: str) -> None:
        """Something that the user should check, so it is a warning too."""
        self.notes.append(text)
        warn(text, DataWarning)
