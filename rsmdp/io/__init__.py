"""Models and solutions in files."""

__all__: list[str] = []
