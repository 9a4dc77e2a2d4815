"""From the bytes of a user's file to text."""

from bs4 import UnicodeDammit

# Latin-1 takes any bytes, so the library never gets as far as guessing, which depends on what else is installed.
_ENCODINGS = ("utf-8", "windows-1252", "latin-1")


def decode(data: bytes) -> str:
    """Return the text in the encoding that its byte order mark states, or else in UTF-8, or else in Windows-1252."""
    if not data:  # the library would log a warning
        return ""
    return UnicodeDammit(data, user_encodings=_ENCODINGS).unicode_markup or ""
