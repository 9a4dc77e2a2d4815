"""The three answers of a check."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NoReturn


class Answer(Enum):
    PROVED = auto()
    REFUTED = auto()
    UNKNOWN = auto()


@dataclass(frozen=True)
class Finding:
    answer: Answer
    place: str = ""  # where it is refuted, or in doubt
    amount: float = 0.0  # by how much; each check says in what terms

    @property
    def proved(self) -> bool:
        return self.answer is Answer.PROVED

    @property
    def refuted(self) -> bool:
        return self.answer is Answer.REFUTED

    def __bool__(self) -> NoReturn:
        raise TypeError("a finding has three answers; ask whether it is proved, or whether it is refuted")


PROVED = Finding(Answer.PROVED)
