"""Hard models: physical laws that give concentration profiles, and their fit."""
