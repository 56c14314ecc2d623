"""A user's arguments: checking them, and matching those that have labels."""
