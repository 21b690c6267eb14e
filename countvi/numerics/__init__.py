"""Compilation, threads and elementary functions, which every numerical layer shares."""
