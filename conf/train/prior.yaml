# Trains the shipped prior of method=learned from nothing: see `make prior`.
defaults:
  - tuning
  - _self_

prior: network
steps: 12000
simulated_share: 0.6
network_learning_rate: 0.0016
validate_every: 500
examples: 32
