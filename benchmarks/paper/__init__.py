"""The paper's experiments, and its method as published."""
