# Fine-tunes the network of method=covariance on the user's images.
defaults:
  - tuning
  - _self_

steps: 200
crop: 80
simulated_weight: 0.3
