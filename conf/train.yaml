# torchsar train. Files on the command line replace the simulated scenes.
defaults:
  - run
  - /schema/compute@_here_
  - /schema/input@input
  - method: point
  - grid: auto
  - data: points
  - train: default
  - _self_

method:
  iterations: 8
  tolerance: null
