"""What `run` remembers: its runs, why it made them, and what their replicates show."""
