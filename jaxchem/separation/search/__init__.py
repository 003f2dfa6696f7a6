"""The search for the minimum of one sample's objective, with its peaks at rest or in motion."""
