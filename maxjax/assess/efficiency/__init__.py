"""What a design loses against the full likelihood, before there are any data."""
