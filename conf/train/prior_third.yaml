# Goes on from the weights of train=prior_second, to the shipped ones: see `make prior`.
defaults:
  - prior_second
  - _self_

steps: 12000
simulated_share: 0.65
network_learning_rate: 0.0008
