"""Kills, full disks and requeues."""
