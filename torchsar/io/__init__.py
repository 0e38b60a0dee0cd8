"""Reading radar files, and writing and reopening what torchsar stores."""
