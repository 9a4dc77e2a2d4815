"""What a user may have meant by an unknown word."""

import difflib
from collections.abc import Iterable

MOST_LISTED = 20  # known words in a message


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Return the end of a message about an unknown word."""
    lowered = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(word.lower(), lowered, n=1)
    if close:
        return f"; did you mean {lowered[close[0]]!r}?"
    return f"; known: {', '.join(sorted(lowered.values()))}" if 0 < len(lowered) <= MOST_LISTED else ""
