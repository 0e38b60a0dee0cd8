# Goes on from the weights of train=prior: see `make prior`.
defaults:
  - prior
  - _self_

prior: method
steps: 14000
simulated_share: 0.55
network_learning_rate: 0.001
