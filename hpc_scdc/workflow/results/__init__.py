"""The files that the steps leave behind."""
