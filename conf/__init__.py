"""The Hydra configs of the command line."""
