"""Risk: what a fitted model and its margins say about joint extremes and losses."""
