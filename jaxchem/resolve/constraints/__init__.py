"""Constraints on profiles, and the rules that apply several at once."""
