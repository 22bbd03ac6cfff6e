"""Gather the runs, and hold them all in one small frame of coordinates."""
