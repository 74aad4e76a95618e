"""Decoding of text files as editors and spreadsheets save them."""

from pathlib import Path


def read_text(path: Path, largest_bytes: int) -> str:
    return path.read_text(encoding="utf-8-sig")
