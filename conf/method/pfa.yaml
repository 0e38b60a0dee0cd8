# Keys and defaults: torchsar.methods.PolarFormat
defaults:
  - /schema/pfa@_here_
