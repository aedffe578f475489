"""The saved file of a model, which docs/saved-models.md describes.

Each key of the file is declared once, beside the attribute that it comes from and the kind of its value. That
one declaration both writes and reads. An attribute can be renamed freely; a change of a key or of its meaning
needs a new `FORMAT_VERSION` and a migration.
"""
