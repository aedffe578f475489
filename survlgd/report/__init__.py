"""Results to CSV, HTML, figures and workbooks."""

from typing import Any

from survlgd.portfolio.book import Book
from survlgd.portfolio.portfolio import sealed
from survlgd.result import outline_of


def book_of(result: Any) -> Book:
    """The sealed book that a result was computed from."""
    book: Book | None = outline_of(result).book
    return sealed(result.book) if book is None else book
