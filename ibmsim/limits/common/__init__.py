"""What several methods need, and none owns."""
