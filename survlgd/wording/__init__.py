"""The words of every finding, note and warning. Each is a constant, or a function of its values.

A function's name is its code. Codes are public in `book.findings`, and never change. The words may.
"""
