# torchsar train method=learned
defaults:
  - run
  - /schema/compute@_here_
  - /schema/input@input
  - method: learned
  - grid: auto
  - data: terrain
  - train: tuning
  - _self_
