# Keys and defaults: torchsar.methods.Joint
defaults:
  - /schema/joint@_here_
