"""Small optimisers, root finders and a decomposition that can be traced."""
