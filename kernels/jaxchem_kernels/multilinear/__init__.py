"""Fitting known signals beside unknown ones of low multilinear rank."""
