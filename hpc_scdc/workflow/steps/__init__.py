"""One module a step, each with a quick `plan` and a `run`."""
