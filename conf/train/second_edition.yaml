# Goes on from the first edition's weights to those of the second: see `make prior`.
defaults:
  - prior_third
  - _self_

steps: 15000
network_learning_rate: 0.0005
simulated_share: 0.5
simulated_weight: 0.3 # their loss has about three times the slope of the split look's
validate_every: 500
