# Fine-tunes the shipped prior of method=learned on the user's images.
defaults:
  - default
  - _self_

steps: 300
batch_size: 2 # examples, each of one or two images
optimizer: muon
network_learning_rate: 0.0003
learn: []
simulated_share: 0.5 # which keeps it unbiased, and right on other radars
validate_every: 50
