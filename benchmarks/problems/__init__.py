"""Small simulators whose answers are known, for the scoreboard and the tests."""
