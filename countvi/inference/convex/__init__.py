"""Algorithms 1 and 2 of Murru and Wand (2026). The default method uses nothing from here."""
