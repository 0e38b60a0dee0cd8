# torchsar evaluate. It tests on new scenes of the kind that the run was trained on, or on the files given.
defaults:
  - run
  - /schema/plan@_here_
  - /schema/input@input
  - method: null # only a method of your own must be named, as in training
  - grid: auto
  - _self_

weights: null # the output folder of torchsar train
examples: 32
loss: null # as in training, or hidden for files
