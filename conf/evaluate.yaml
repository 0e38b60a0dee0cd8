# torchsar evaluate. It tests on new scenes of the kind that the run was trained on, on other data, or on files.
defaults:
  - run
  - /schema/plan@_here_
  - /schema/input@input
  - method: null # only a method of your own must be named, as in training
  - grid: auto
  - data: trained
  - _self_

weights: null # the output folder of torchsar train
prior: null # a network of your own, as package.Class; its arguments are prior.NAME
examples: 32
loss: null # as in training, or hidden for files
