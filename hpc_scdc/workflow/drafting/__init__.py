"""How `scdc init` drafts a study: its parameters, its quantities, their observations, and its text."""
