"""Reaction mechanisms: their notation, their rate law and its integration."""
