"""Measurements too long for the tests. docs/ holds their current figures."""
