"""A checked posterior, and what can be done with it afterwards."""
