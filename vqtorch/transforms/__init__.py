"""Fixed transforms between pixels and vectors."""
