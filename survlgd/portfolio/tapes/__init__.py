"""From a servicing tape to defaults."""
