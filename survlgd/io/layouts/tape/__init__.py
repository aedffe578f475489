"""The servicing tape: a row for each loan and month, performing or not."""
