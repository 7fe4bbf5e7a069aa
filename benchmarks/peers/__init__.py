"""The methods that a user might pick instead, on plain arrays."""
