"""Scenarios and fidelities: what sharing between them buys."""
