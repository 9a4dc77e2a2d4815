"""The built-in cases."""

from pathlib import Path

_FOLDER = Path(__file__).parent


def names() -> list[str]:
    return sorted(file.stem for file in _FOLDER.glob("*.toml"))


def path(name: str) -> Path:
    return _FOLDER / f"{name}.toml"


def headline(name: str) -> str:
    """Return the first line of a case, which is a comment that describes it."""
    return path(name).read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")
