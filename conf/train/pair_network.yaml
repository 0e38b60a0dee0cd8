# Trains the shipped network of method=covariance from nothing: see `make pair-network`.
defaults:
  - channels
  - _self_

prior: network
steps: 3000
network_learning_rate: 0.001
validate_every: 250
