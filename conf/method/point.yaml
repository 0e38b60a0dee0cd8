# Keys and defaults: torchsar.methods.Point
defaults:
  - /schema/point@_here_
