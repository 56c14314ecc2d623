"""Small optimisers and root finders that can be traced."""
