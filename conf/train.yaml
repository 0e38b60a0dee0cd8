# torchsar train. Files on the command line replace the simulated scenes.
# The recipe follows the method: data=terrain and train=tuning for one that comes with a network, and else data=points
# and train=default, or train=unrolled if it is made for a denoiser, with
# 8 iterations and no tolerance.
defaults:
  - run
  - /schema/plan@_here_
  - /schema/input@input
  - optional /schema/own@method: ${method}
  - method: point
  - optional /schema/unrolled@method: ${method}
  - grid: auto
  - data: by_method/${method}
  - train: by_method/${method}
  - _self_

prior: null # a network of your own, as package.Class; its arguments are prior.NAME
