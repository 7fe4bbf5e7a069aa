"""Series and scalars: a few numbers a run. A scalar is a series without time."""
