"""The inverse problem, and the kinds of simulator that it takes."""
