"""The words of every finding, note and warning. Each is a function of its values, and its name is its code.

A code is public in `book.findings`, so a function here is never renamed. The words may change freely.
"""
