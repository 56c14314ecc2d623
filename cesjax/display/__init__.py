"""Posteriors as tables for people, and as objects for ArviZ."""
