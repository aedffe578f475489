"""Where models/training.py finds `Design.protected_note`."""

from survlgd.design.matrix import Design

protected_note = Design.protected_note
