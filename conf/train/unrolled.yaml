# For a method that is made for a denoiser: ours, unless prior= names one of yours.
defaults:
  - default
  - _self_

prior: network
steps: 300
learning_rate: 0.03
validate_every: 25
