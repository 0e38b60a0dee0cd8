# Goes on from the weights of train=prior_second, to those of the first edition: see `make prior`.
defaults:
  - prior_second
  - _self_

steps: 11000
batch_size: 4
simulated_share: 0.6
