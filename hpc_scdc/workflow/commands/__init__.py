"""The commands that are no step: they keep no record, and nothing depends on them."""
