"""Families of processes, a file for each."""
