# torchsar demo
defaults:
  - reconstruct
  - scene: demo
  - _self_
