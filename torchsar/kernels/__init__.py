"""Inner loops. Each file has one in torch, and takes its twin from `compiled` where `choice` says so."""
