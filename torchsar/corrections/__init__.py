"""What is done to the data before a solve, to make them fit the model."""
