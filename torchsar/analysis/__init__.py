"""What is computed from data or images and is no solver."""
