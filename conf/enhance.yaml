# torchsar enhance
defaults:
  - reconstruct
  - override method: learned
  - _self_
