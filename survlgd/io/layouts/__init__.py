"""Cells to tidy tables: accounts and payments, panels, and the tables that go with a book."""
