"""The lines of a book's log, and what its audit finds."""
