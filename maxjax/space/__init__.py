"""Sites, orderings, neighbours and designs."""
