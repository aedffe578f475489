"""Sizes past which input is refused. All lie well above real use."""

MAX_HORIZON = 600
MAX_COLUMNS = 10_000
MAX_LINE_BYTES = 1 << 20
MAX_UNPACKED_BYTES = 8 << 30
# Ledgers pack about 5 to 1, and wide panels of zeros about 30 to 1. Small files may pack as they like.
MAX_PACKING_RATIO = 250
ANY_RATIO_BYTES = 64 << 20
MAX_TITLE_ROWS = 50
MAX_SEGMENTS = 200
